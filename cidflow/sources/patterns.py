"""A pattern such as ``runs/eta{noise}/seed{seed}.dump``, and the files that it names."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.axes import rounded
from cidflow.core.errors import InputError
from cidflow.sources.templates import PLACEHOLDER, plain_number

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Listing:
    matches: dict[Path, dict[str, Any]]
    """The values in each file's name."""
    strays: list[Path]
    """The other files in the pattern's folders."""


def list_pattern(pattern: str, folder: Path, control: str) -> Listing:
    """The control, seed and time match numbers, other names any word, and ``*`` anything."""
    parts = Path(pattern).expanduser().parts
    fixed = next((i for i, part in enumerate(parts) if _varies(part)), len(parts) - 1)
    base, rest = folder.joinpath(*parts[:fixed]), parts[fixed:]
    expression = _compile("/".join(rest), control)
    # A folder that the pattern names is taken to be all runs. The sweep's own holds much else.
    own_folder, suffix = base.resolve() != folder.resolve(), Path(rest[-1]).suffix
    matches, strays = {}, []
    for path in _walk(base, None if own_folder else len(rest)):
        if found := expression.fullmatch(path.relative_to(base).as_posix()):
            matches[path] = {name: _value(text) for name, text in found.groupdict().items()}
        elif path.is_file() and (own_folder or path.suffix == suffix):
            strays.append(path)
    strays.sort(key=lambda path: path.suffix != suffix)
    if not matches:
        seen = f"; it has {some(strays, base)}" if strays else ""
        raise InputError(f"no file in {base} matches {'/'.join(rest)}{seen}")
    return Listing(matches, strays)


def some(paths: list[Path], base: Path | None = None, most: int = 8) -> str:
    names = [str(path.relative_to(base) if base else path) for path in paths[:most]]
    return ", ".join(names) + (f" and {len(paths) - most:,} more" if paths[most:] else "")


def _varies(part: str) -> bool:
    return "*" in part or PLACEHOLDER.search(part) is not None


def _compile(pattern: str, control: str) -> re.Pattern[str]:
    pieces, seen, end = [], set(), 0
    for match in PLACEHOLDER.finditer(pattern):
        escaped, dollar, name, _ = match.groups()
        pieces.append(_literal(pattern[end : match.start()] + (dollar or "")))
        if escaped:
            pieces.append(re.escape(f"{{{escaped}}}"))
        elif name in seen:
            pieces.append(f"(?P={name})")
        else:
            kinds = {"seed": r"\d+", "time": _NUMBER, control: _NUMBER}
            pieces.append(f"(?P<{name}>{kinds.get(name, _NUMBER + '|[^/]+?')})")
        seen.add(name)
        end = match.end()
    return re.compile("".join(pieces) + _literal(pattern[end:]), re.ASCII)


def _literal(text: str) -> str:
    return "[^/]*?".join(map(re.escape, text.split("*")))


def _value(text: str) -> Any:
    if re.fullmatch(r"[-+]?\d+", text, re.ASCII):
        return int(text)
    return plain_number(rounded(float(text))) if re.fullmatch(_NUMBER, text, re.ASCII) else text


def _walk(folder: Path, depth: int | None, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Files, and Zarr folders as if they were. Hidden ones are left out, and links followed."""
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    above |= {folder.resolve()}
    for path in (Path(entry) for entry in entries if not entry.name.startswith(".")):
        if not path.is_dir() or any(
            (path / n).exists() for n in ("zarr.json", ".zarray", ".zgroup")
        ):
            yield path
        elif depth != 1 and path.resolve() not in above:
            yield from _walk(path, depth and depth - 1, above)
