"""Listing the files of a series, in the order of the numbers in their names."""

import glob
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError
from cidflow.readers.formats.zarr import is_zarr

Files = str | PathLike[str] | Iterable[str | PathLike[str]]
"""A file, a folder or a glob pattern, or several of those."""

# An exponent has at most two digits, and is not part of a longer hexadecimal string.
_EXPONENT = r"(?:[eE][-+]?\d\d?(?![\da-f]))?"
_DECIMAL_NUMBER = re.compile(rf"(\d+(?:\.\d+)?{_EXPONENT})")
_INTEGER = re.compile(rf"(\d+{_EXPONENT})")


def list_files(files: Files) -> list[Path]:
    """Expand folders and patterns, drop duplicates, and sort the paths by the numbers in them.

    A point between digits is read as a decimal point here. `resolve_order` may revise that.
    """
    if isinstance(files, Mapping):  # Its keys would be mistaken for names of files.
        raise InputError(f"expected files or an array, got a {type(files).__name__}")
    names = [files] if isinstance(files, str | PathLike) else files
    paths = [path for name in names for path in _expand(name)]
    if not paths:
        raise InputError("no files were given")
    return _sort_by_numbers(paths, _DECIMAL_NUMBER)


def _expand(name: object) -> list[Path]:
    """Return the paths that one file name, folder or pattern stands for. There is at least one."""
    if not isinstance(name, str | PathLike):
        raise InputError(f"expected file names, got {type(name).__name__}; for arrays, use cid")
    path = Path(name).expanduser()
    if path.is_dir() and not is_zarr(path):
        children = [child for child in path.iterdir() if not child.name.startswith(".")]
        if not children:
            raise InputError(f"{name}: the folder is empty")
        return children
    if path.exists():
        return [path]
    matches = glob.glob(str(path))  # noqa: PTH207
    if not matches:
        raise InputError(f"{name}: no such file")
    return [Path(match) for match in matches]


def resolve_order(
    paths: list[Path], first_time: Callable[[Path], float], warn: Callable[[str], None]
) -> list[Path]:
    """Return the paths in their final order, after deciding what a point between digits means.

    The point may be a decimal point, as in ``eta0.15``, or separate two integers, as in
    ``run1.500``. If the two readings give different orders, the times in the files decide. If the
    times cannot, the way in which the numbers are written does.

    Parameters
    ----------
    paths
        The result of `list_files`, which assumes decimal points.
    first_time
        A function that returns the time of a file's first frame, or NaN.
    warn
        Called with a message if the decision is a guess.
    """
    integer_order = _sort_by_numbers(paths, _INTEGER)
    if integer_order == paths:
        return paths
    if math.isfinite(first_time(paths[0])):
        times = {path: first_time(path) for path in paths}
        for order in (paths, integer_order):
            if all(times[earlier] < times[later] for earlier, later in itertools.pairwise(order)):
                return order
    return integer_order if _point_separates_integers(paths, warn) else paths


def _point_separates_integers(paths: list[Path], warn: Callable[[str], None]) -> bool:
    """Guess from the numbers that differ between the names whether each is really two integers."""
    numbers_by_path = [set(_DECIMAL_NUMBER.findall(str(path))) for path in paths]
    varying = set.union(*numbers_by_path) - set.intersection(*numbers_by_path)
    before_point, after_point = zip(*(text.partition(".")[::2] for text in varying), strict=True)

    # A counter has no leading zero, whereas a decimal such as 0.05 does.
    if any(re.match(r"0\d", digits) for digits in after_point):
        return False

    counters = sorted({int(digits) for digits in after_point if digits.isdecimal()})
    steps = {later - earlier for earlier, later in itertools.pairwise(counters)}
    evenly_spaced = len(counters) > 2 and len(steps) == 1
    all_end_in_zero = bool(counters) and all(counter % 10 == 0 for counter in counters)
    if evenly_spaced or (all_end_in_zero and counters[-1] >= 1000):
        return True
    # As decimals, names such as 1.5 and 1.50 would stand for the same value.
    if len({float(text) for text in varying}) < len(varying):
        return True

    # What remains is a guess. Trailing zeros are unusual in decimals, and a constant other than 0
    # before the point may be the number of a run.
    constant_prefix = len(set(before_point)) == 1 and float(before_point[0]) != 0
    any_ends_in_zero = any(counter > 0 and counter % 10 == 0 for counter in counters)
    if all_end_in_zero or constant_prefix or any_ends_in_zero:
        how = "two numbers" if all_end_in_zero else "decimals"
        warn(f"the numbers in names such as {paths[-1].name} are taken as {how}, for their order")
    return all_end_in_zero


def _sort_by_numbers(paths: Iterable[Path], number_pattern: re.Pattern[str]) -> list[Path]:
    """Sort the distinct paths, comparing the parts that match `number_pattern` as numbers.

    A hyphen before a number is a minus sign if another name has the same text without the hyphen.
    """
    # Text is at the even indices of each list, and numbers are at the odd ones.
    pieces_by_path = {path: number_pattern.split(str(path)) for path in paths}
    texts_by_index = {
        (index, pieces[index])
        for pieces in pieces_by_path.values()
        for index in range(0, len(pieces), 2)
    }

    def sort_key(path: Path) -> tuple[list[Any], str]:
        pieces = pieces_by_path[path]
        key: list[Any] = []
        for index in range(0, len(pieces) - 1, 2):
            text, number = pieces[index], float(pieces[index + 1])
            if text.endswith("-") and (index, text[:-1]) in texts_by_index:
                text, number = text[:-1], -number
            key += [text, number]
        return [*key, pieces[-1]], str(path)

    return sorted(pieces_by_path, key=sort_key)
