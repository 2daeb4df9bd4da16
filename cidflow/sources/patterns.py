"""Text with names in braces: the arguments of a command, and the pattern of a tree of files.

A pattern such as ``runs/eta{noise}/seed{seed}.dump``, and the files that it names.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.axes import round_significant
from cidflow.core.errors import InputError, unknown_name_message

PLACEHOLDER = re.compile(r"\{\{([^\W\d]\w*)\}\}|(\$?)\{([^\W\d]\w*)(?::([0-9.+]*[defg]))?\}")


def names_in_template(text: str) -> list[str]:
    return [match[3] for match in PLACEHOLDER.finditer(text) if match[3]]


def fill_template(text: str, values: Mapping[str, Any]) -> str:
    """Other braces stay, as does a shell's ``${NAME}``. Values are never looked into.

    >>> fill_template("{a} {b:.2f} {{a}} ${HOME} {'a': 1}", {"a": 1e3, "b": 0.5})
    "1000 0.50 {a} ${HOME} {'a': 1}"
    """

    def fill(match: re.Match[str]) -> str:
        escaped, dollar, name, form = match.groups()
        if escaped:
            return f"{{{escaped}}}"
        if name not in values:
            if dollar:
                return match[0]
            raise InputError(
                f"{unknown_name_message('name', name, values)} (write {{{match[0]}}} for braces)"
            )
        value = plain_number(values[name])
        try:
            return dollar + (format(value, form) if form else _text(value))
        except ValueError:
            raise InputError(f"{match[0]} cannot show {value!r}") from None

    return PLACEHOLDER.sub(fill, text)


def plain_number(value: Any) -> Any:
    """A whole float as an int, so that it is written, and names a model, as one."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    return int(value) if whole else value


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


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
        seen = f"; it has {format_paths(strays, base)}" if strays else ""
        raise InputError(f"no file in {base} matches {'/'.join(rest)}{seen}")
    return Listing(matches, strays)


def format_paths(paths: list[Path], base: Path | None = None, most: int = 8) -> str:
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
    return (
        plain_number(round_significant(float(text)))
        if re.fullmatch(_NUMBER, text, re.ASCII)
        else text
    )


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
