"""Sweep files that ship with cidflow. Each opens with a line that describes it."""

from pathlib import Path

from cidflow.core.errors import InputError, unknown_name_message

_FOLDER = Path(__file__).parent


def preset_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def preset_path(name: str) -> Path:
    if name not in preset_names():
        raise InputError(unknown_name_message("preset", name, preset_names()))
    return _FOLDER / f"{name}.toml"


def preset_text(name: str) -> str:
    return preset_path(name).read_text(encoding="utf-8")


def preset_summary(name: str) -> str:
    return preset_text(name).splitlines()[0].removeprefix("# ")
