"""The presets: sweep files that ship with cidflow.

Each TOML file in this folder is a preset, named after the file. Its first line is a comment that
describes it.
"""

from pathlib import Path

from cidflow.core.errors import InputError, unknown_name_message

_FOLDER = Path(__file__).parent


def preset_names() -> list[str]:
    """Return the names of all presets, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def preset_path(name: str) -> Path:
    """Return the path of a preset's sweep file, or raise InputError if the name is unknown."""
    if name not in preset_names():
        raise InputError(unknown_name_message("preset", name, preset_names()))
    return _FOLDER / f"{name}.toml"


def preset_text(name: str) -> str:
    """Return the contents of a preset's sweep file."""
    return preset_path(name).read_text(encoding="utf-8")


def preset_summary(name: str) -> str:
    """Return the one-line description of a preset."""
    return preset_text(name).splitlines()[0].removeprefix("# ")
