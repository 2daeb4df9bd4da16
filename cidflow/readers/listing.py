"""The files of a series, in the order of the numbers in their names."""

import glob
import itertools
import math
import re
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError
from cidflow.readers.formats.zarr import is_zarr

Files = str | PathLike[str] | Iterable[str | PathLike[str]]

_DECIMAL = re.compile(r"(\d+(?:\.\d+)?(?:[eE][-+]\d\d(?!\d))?)")
_WHOLE = re.compile(r"(\d+(?:[eE]\+\d\d(?!\d))?)")


def list_files(files: Files) -> list[Path]:
    """With folders and patterns expanded, and numbers read as decimals."""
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
    return sorted(dict.fromkeys(paths), key=lambda path: _key(path, _DECIMAL))


def in_order(
    paths: list[Path], first_time: Callable[[Path], float], warn: Callable[[str], None]
) -> list[Path]:
    """Settle whether a point in the names marks decimals, as in eta0.15, or not, as in run1.500.

    The files' own times decide if they can. Else the way in which the numbers are written does.
    """
    others = sorted(paths, key=lambda path: _key(path, _WHOLE))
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
    if any(re.search(r"\d0$", fraction) for fraction in fractions):  # and yet of unequal lengths
        return others
    if len(set(wholes)) == 1 and float(wholes[0]):
        warn(
            f"the numbers in names such as {paths[-1].name} are taken as decimals, for their order"
        )
    return paths


def _key(path: Path, number: re.Pattern[str]) -> list[Any]:
    pieces = number.split(str(path))
    return [[float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(path)]
