"""Text with placeholders, which are names in braces such as ``{seed}``.

Such text is used in two directions. A *template*, such as an argument of a command, is filled in
with values (`fill_template`). A *pattern*, such as ``runs/eta{noise}/seed{seed}.dump``, is matched
against the names of files to extract their values (`list_pattern`).
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.axes import round_significant
from cidflow.core.errors import InputError, unknown_name_message

PLACEHOLDER = re.compile(
    r"\{\{(?P<escaped>[^\W\d]\w*)\}\}"
    r"|(?P<dollar>\$?)\{(?P<name>[^\W\d]\w*)(?::(?P<format>[0-9.+]*[defg]))?\}"
)
"""Matches ``{name}`` or ``{name:format}``, perhaps after a ``$``, or an escaped ``{{name}}``."""

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"

_ZARR_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")

_MAX_PATHS_IN_MESSAGE = 8


def names_in_template(text: str) -> list[str]:
    """Return the names of the placeholders in a template or a pattern, in their order."""
    return [match["name"] for match in PLACEHOLDER.finditer(text) if match["name"]]


def fill_template(text: str, values: Mapping[str, Any]) -> str:
    """Replace each placeholder in `text` by its value.

    Other braces are left alone, and so is a shell's ``${NAME}`` unless `values` has that name.
    Placeholders inside a value are not replaced.

    >>> fill_template("{a} {b:.2f} {{a}} ${HOME} {'a': 1}", {"a": 1e3, "b": 0.5})
    "1000 0.50 {a} ${HOME} {'a': 1}"
    """

    def replacement(match: re.Match[str]) -> str:
        if match["escaped"]:
            return "{" + match["escaped"] + "}"
        name = match["name"]
        if name not in values:
            if match["dollar"]:
                return match[0]
            raise InputError(
                f"{unknown_name_message('name', name, values)} (write {{{match[0]}}} for braces)"
            )
        value = plain_number(values[name])
        try:
            return match["dollar"] + _format_value(value, match["format"])
        except ValueError:
            raise InputError(f"{match[0]} cannot show {value!r}") from None

    return PLACEHOLDER.sub(replacement, text)


def plain_number(value: Any) -> Any:
    """Convert a whole float to an int, so that commands and labels show no decimal point."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    return value


def _format_value(value: Any, format_spec: str | None) -> str:
    if format_spec:
        return format(value, format_spec)
    return str(value).lower() if isinstance(value, bool) else str(value)


@dataclass(frozen=True)
class Listing:
    """The files that a pattern matches, and the files near them that it does not."""

    matches: dict[Path, dict[str, Any]]
    """For each matching file, the value of each placeholder in its name."""
    strays: list[Path]
    """The other files in the pattern's folders. Those with the pattern's suffix come first."""


def list_pattern(pattern: str, folder: Path, control: str) -> Listing:
    """Find the files that match a pattern, or raise an InputError if there are none.

    The pattern is relative to `folder`, the sweep's folder. The placeholders for the `control`, the
    seed and the time match numbers. Other placeholders and ``*`` match any text without a slash.
    """
    parts = Path(pattern).expanduser().parts
    fixed_count = next((i for i, part in enumerate(parts) if _is_variable(part)), len(parts) - 1)
    base = folder.joinpath(*parts[:fixed_count])
    variable_parts = parts[fixed_count:]
    relative_pattern = "/".join(variable_parts)
    expression = _pattern_to_regex(relative_pattern, control)
    suffix = Path(variable_parts[-1]).suffix

    # A folder that the pattern names is taken to hold only runs, so any other file in it is a
    # stray. The sweep's own folder holds much else, so only files that look like runs count there.
    holds_only_runs = base.resolve() != folder.resolve()
    matches = {}
    strays = []
    for path in _walk(base, max_depth=None if holds_only_runs else len(variable_parts)):
        if match := expression.fullmatch(path.relative_to(base).as_posix()):
            matches[path] = {name: _parse_value(text) for name, text in match.groupdict().items()}
        elif path.is_file() and (holds_only_runs or path.suffix == suffix):
            strays.append(path)
    strays.sort(key=lambda path: path.suffix != suffix)
    if not matches:
        contents = f"; it has {format_paths(strays, base)}" if strays else ""
        raise InputError(f"no file in {base} matches {relative_pattern}{contents}")
    return Listing(matches, strays)


def format_paths(paths: list[Path], base: Path | None = None) -> str:
    """List the first few paths for a message, relative to `base` if given, and count the rest."""
    shown = paths[:_MAX_PATHS_IN_MESSAGE]
    text = ", ".join(str(path.relative_to(base) if base else path) for path in shown)
    if len(paths) > len(shown):
        text += f" and {len(paths) - len(shown):,} more"
    return text


def _is_variable(part: str) -> bool:
    """Return whether a part of a pattern's path has a wildcard or a placeholder."""
    return "*" in part or PLACEHOLDER.search(part) is not None


def _pattern_to_regex(pattern: str, control: str) -> re.Pattern[str]:
    """Translate a pattern into a regular expression with a named group for each placeholder."""
    numeric_regexes = {"seed": r"\d+", "time": _NUMBER, control: _NUMBER}
    pieces = []
    seen_names = set()
    position = 0
    for match in PLACEHOLDER.finditer(pattern):
        pieces.append(_glob_to_regex(pattern[position : match.start()] + (match["dollar"] or "")))
        position = match.end()
        name = match["name"]
        if match["escaped"]:
            pieces.append(re.escape("{" + match["escaped"] + "}"))
        elif name in seen_names:  # A repeated placeholder must match the same text again.
            pieces.append(f"(?P={name})")
        else:
            seen_names.add(name)
            value_regex = numeric_regexes.get(name, _NUMBER + "|[^/]+?")
            pieces.append(f"(?P<{name}>{value_regex})")
    pieces.append(_glob_to_regex(pattern[position:]))
    return re.compile("".join(pieces), re.ASCII)


def _glob_to_regex(text: str) -> str:
    """Translate text in which only ``*`` is special into a regular expression."""
    return "[^/]*?".join(re.escape(literal) for literal in text.split("*"))


def _parse_value(text: str) -> int | float | str:
    """Convert the text that a placeholder matched to a number, if it is one."""
    if re.fullmatch(r"[-+]?\d+", text, re.ASCII):
        return int(text)
    if re.fullmatch(_NUMBER, text, re.ASCII):
        return plain_number(round_significant(float(text)))
    return text


def _walk(
    folder: Path, max_depth: int | None, ancestors: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Yield the files under a folder in the order of their names, with Zarr folders as files.

    Hidden entries are skipped. Links are followed, except to one of the `ancestors`, which would
    make a cycle. A `max_depth` of 1 means the folder's own entries only, and None means no limit.
    """
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    ancestors |= {folder.resolve()}
    remaining_depth = None if max_depth is None else max_depth - 1
    for entry in entries:
        if entry.name.startswith("."):
            continue
        path = Path(entry)
        if not path.is_dir() or _is_zarr_folder(path):
            yield path
        elif remaining_depth != 0 and path.resolve() not in ancestors:
            yield from _walk(path, remaining_depth, ancestors)


def _is_zarr_folder(folder: Path) -> bool:
    return any((folder / name).exists() for name in _ZARR_METADATA_FILES)
