"""XYZ files, with the comment lines of extended XYZ, atooms and RUMD.

ASE parses an extended comment. Its own reader wants chemical elements for species, indexes the
whole file first, and loses it to a truncated frame.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Box, Format, InputFile, Particles, find_columns
from cidflow.readers.text.cells import is_number, split
from cidflow.readers.text.lines import Line, Lines, plain
from cidflow.readers.text.trajectories import (
    Columns,
    atom_count,
    next_line,
    read_atoms,
    read_trajectory,
)

_EXTENDED = re.compile(r"""lattice\s*=\s*["'[{]|properties\s*=\s*"?\w+:""", re.IGNORECASE)
_BRACKETS = re.compile(r"(lattice\s*=\s*)\"?\[\s*\[(.*?)\]\s*\]\"?", re.IGNORECASE)
_CENTRED = re.compile(
    r"\b(?:cell\s*[:=]\s*|boxLengths=|sim_box=(\w+),)([-+.\deE]+(?:,[-+.\deE]+)+)"
)
_COLUMNS = re.compile(r"\bcolumns\s*[:=]\s*(\S+)")
_TIME = r"\b{}\s*[:=]\s*([-+]?\d[\d.]*(?:e[-+]?\d+)?)"
_TIMES = [re.compile(_TIME.format(key), re.I) for key in ("time", "timestep(?:index)?", "step")]
_VECTORS = ("pos", "position", "vel", "velocity")
_SPECIES = ("species", "type", "element", "name", "z")

Named = dict[str, list[int]]
"""The columns of each property."""


def matches(source: InputFile) -> bool:
    head = source.head
    if len(head) < 3 or not head[0].strip().isdecimal():
        return False
    cells = head[2].split()
    known = _EXTENDED.search(head[1]) or _CENTRED.search(head[1])
    return bool(known) or (len(cells) >= 4 and not is_number(cells[0]) and is_number(cells[1]))


def read(source: InputFile) -> Iterator[Particles]:
    return read_trajectory(source, _read_frame)


def _read_frame(source: InputFile, line: Line, lines: Lines) -> Particles:
    count = atom_count(source, line)
    number, comment = next_line(lines, blank=True)
    try:
        named, box = _extended(comment) if _EXTENDED.search(comment) else _centred(comment)
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"line {number}: cannot read its box or its columns ({error!r})") from None
    first = lines.take(min(count, 1))
    while first and not plain(first[0]).strip():
        first = lines.take(1)
    cells = split(plain(first[0]), " ") if first else []
    cache = source.reading.cache  # What one frame's first row shows must hold for all frames.
    if not named and cells:
        named = cache[len(cells)] = cache.get(len(cells)) or _guessed(source, cells)
    columns = _columns(source, named or _guessed(source, cells), len(cells))
    positions, values, species = read_atoms(source, lines, count, columns, first)
    stamps = (found[1] for pattern in _TIMES if (found := pattern.search(comment)))
    time = float(next(filter(is_number, stamps), math.nan))
    return Particles(positions, box, species, time, values=values)


def _extended(comment: str) -> tuple[Named, Box | None]:
    flat = _BRACKETS.sub(lambda m: m[1] + '"' + re.sub(r"[][,]", " ", m[2]) + '"', comment)
    # ASE turns the lattice into columns, but only under this spelling.
    pairs = import_optional("ase.io.extxyz").key_val_str_to_dict(flat).items()
    info: dict[str, Any] = {k.lower(): value.T if k == "Lattice" else value for k, value in pairs}
    fields = info["properties"].lower().split(":") if "properties" in info else []
    named = _placed(dict(zip(fields[::3], map(int, fields[2::3]), strict=True)))
    edges = np.array(info.get("lattice", np.zeros(9)), np.float64).reshape(3, 3)
    periodic = tuple(np.broadcast_to(np.array(info.get("pbc", True)).astype(bool), 3).tolist())
    origin = np.array(info.get("origin", (0, 0, 0)), np.float64).reshape(3)
    return named, Box(origin, edges, periodic) if edges.any() else None


def _centred(comment: str) -> tuple[Named, Box | None]:
    """atooms and RUMD put the origin in the middle of the box."""
    box, ndim = None, 3
    if found := _CENTRED.search(comment):
        numbers = list(map(float, found[2].split(",")))
        edges, ndim = np.diag(numbers[:3]), min(len(numbers), 3)
        if "LeesEdwards" in (found[1] or "") and numbers[3:]:
            edges[1, 0] = numbers[3]
        box = Box.of_cell(edges, origin=-edges.sum(axis=0) / 2)
    names = found[1].lower().split(",") if (found := _COLUMNS.search(comment)) else []
    names = names or ["species", "pos"] * (ndim == 2)
    return _placed({name: ndim if name in _VECTORS else 1 for name in names}), box


def _placed(widths: dict[str, int]) -> Named:
    named, start = {}, 0
    for name, width in widths.items():
        if not 0 < width < 10_000:
            raise ValueError(f"{name} has {width} columns")
        named[name], start = list(range(start, start + width)), start + width
    return named


def _guessed(source: InputFile, cells: list[str]) -> Named:
    """A species and the position, unless the first row shows otherwise."""
    if source.options.columns:
        return {"species": [0]}
    if len(cells) == 3 and ("." in cells[0] or not is_number(cells[0])):
        return {"pos": [0, 1, 2]} if is_number(cells[0]) else {"species": [0], "pos": [1, 2]}
    seconds = "".join(word for line in source.head[2:5] for word in line.split()[1:2])
    numbered = len(cells) > 4 and not is_number(cells[0]) and seconds in ("012", "123")
    bare = len(cells) > 3 and is_number(cells[0]) and "." in cells[0]
    if not (bare or numbered or (len(cells) > 4 and is_number(cells[0]))):
        return {"species": [0], "pos": [1, 2, 3]}
    typed = cells[0].isdecimal() and (cells[1].isdecimal() or not is_number(cells[1]))  # id, type
    start = 2 if (typed or numbered) and "." in "".join(cells[2:5]) else 0 if bare else 1
    numbers = ",".join(str(start + n) for n in (1, 2, 3))
    source.warn(f"no header names its columns, and x, y, z are taken as with --columns {numbers}")
    return {
        "species": [0 if numbered else start - 1 if start else 3],
        "pos": [start, start + 1, start + 2],
    }


def _columns(source: InputFile, named: Named, cells: int) -> Columns:
    def find(names: tuple[str, ...] | None) -> list[int]:
        """A property stands for all its columns, and a number for one."""
        every = [*named.values()]
        return [
            column
            for name in names or ()
            for column in (
                [int(name) - 1]
                if name.isdecimal() and 0 < int(name) <= (cells or math.inf)
                else every[find_columns([name], list(named))[0]]
            )
        ]

    options = source.options
    position = next(
        ((n,) for n in _VECTORS[:2] if n in named), tuple(a for a in "xyz" if a in named)
    )
    if len(axes := find(options.columns or position)) not in (2, 3):
        raise InputError("no property gives two or three coordinates; name them with --columns")
    kind = next((name for name in _SPECIES if name in named and name not in position), None)
    taken = [*(options.columns or position), *(options.values or ())]
    width = max(column for some in named.values() for column in some) + 1
    unnamed = [f"column {number + 1}" for number in range(width, cells)]
    source.describe(taken + [kind or ""] * options.species, [*named, *unnamed])
    values = find(options.values)
    width = max(width, *(column + 1 for column in axes + values))
    return Columns(width, tuple(axes), tuple(values), named[kind][0] if kind else None)


FORMAT = Format("xyz", read, matches, (".xyz", ".extxyz"), ("columns",), streams=True)
