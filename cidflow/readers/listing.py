"""The files of a series, in the order of the numbers in their names."""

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

_DECIMAL = re.compile(r"(\d+(?:\.\d+)?(?:[eE][-+]?\d\d?(?![\da-f]))?)")
_WHOLE = re.compile(r"(\d+(?:[eE][-+]?\d\d?(?![\da-f]))?)")


def list_files(files: Files) -> list[Path]:
    """With folders and patterns expanded, and numbers read as decimals."""
    if isinstance(files, Mapping):  # Its keys would pass for names.
        raise InputError(f"expected files or an array, got a {type(files).__name__}")
    paths: list[Path] = []
    for name in [files] if isinstance(files, str | PathLike) else files:
        if not isinstance(name, str | PathLike):
            raise InputError(f"expected file names, got {type(name).__name__}; for arrays, use cid")
        path = Path(name).expanduser()
        if path.is_dir() and not is_zarr(path):
            found = [child for child in path.iterdir() if not child.name.startswith(".")]
        else:
            found = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not found:
            raise InputError(
                f"{name}: {'the folder is empty' if path.is_dir() else 'no such file'}"
            )
        paths += found
    if not paths:
        raise InputError("no files were given")
    return _sorted(dict.fromkeys(paths), _DECIMAL)


def in_order(
    paths: list[Path], first_time: Callable[[Path], float], warn: Callable[[str], None]
) -> list[Path]:
    """Settle whether a point in the names marks decimals, as in eta0.15, or not, as in run1.500.

    The files' own times decide if they can. Else the way in which the numbers are written does.
    """
    others = _sorted(paths, _WHOLE)
    if others == paths:
        return paths
    times = dict.fromkeys(paths, math.nan)
    if math.isfinite(first_time(paths[0])):
        times = {path: first_time(path) for path in paths}
    for order in paths, others:
        if all(times[a] < times[b] for a, b in itertools.pairwise(order)):
            return order
    numbers = [set(_DECIMAL.findall(str(path))) for path in paths]
    varying = set.union(*numbers) - set.intersection(*numbers)
    wholes, fractions = zip(*(number.partition(".")[::2] for number in varying), strict=True)
    if any(re.match(r"0\d", fraction) for fraction in fractions):
        return paths
    counts = sorted({int(fraction) for fraction in fractions if fraction.isdecimal()})
    even = len(counts) > 2 and len({b - a for a, b in itertools.pairwise(counts)}) == 1
    round_ = all(count % 10 == 0 for count in counts)
    if even or (round_ and counts[-1] >= 1000) or len(set(map(float, varying))) < len(varying):
        return others
    if (
        round_
        or (len(set(wholes)) == 1 and float(wholes[0]))
        or any(c % 10 == 0 < c for c in counts)
    ):
        how = "two numbers" if round_ else "decimals"
        warn(f"the numbers in names such as {paths[-1].name} are taken as {how}, for their order")
    return others if round_ else paths


def _sorted(paths: Iterable[Path], number: re.Pattern[str]) -> list[Path]:
    """A hyphen is a minus sign where another name goes without it."""
    pieces = {path: number.split(str(path)) for path in paths}
    texts = {pair for some in pieces.values() for pair in enumerate(some[::2])}

    def key(path: Path) -> list[Any]:
        some: list[Any] = list(pieces[path])
        for i in range(1, len(some), 2):
            negative = some[i - 1].endswith("-") and (i // 2, some[i - 1][:-1]) in texts
            some[i - 1 : i + 1] = (
                (some[i - 1][:-1], -float(some[i])) if negative else (some[i - 1], float(some[i]))
            )
        return [some, str(path)]

    return sorted(pieces, key=key)
