"""LAMMPS text dumps. ASE's reader needs a z column, and loses a whole file to a truncated frame."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import Box, Format, InputFile, Particles, find_columns
from cidflow.readers.options import Options
from cidflow.readers.text.cells import Numbers
from cidflow.readers.text.lines import Line, Lines
from cidflow.readers.text.trajectories import (
    Columns,
    atom_count,
    next_line,
    read_atoms,
    read_trajectory,
)

_STYLES = ("", "u", "s", "su")  # wrapped, unwrapped, scaled, and scaled unwrapped


def matches(source: InputFile) -> bool:
    return any(line.lstrip()[:5].upper() == "ITEM:" for line in source.head)


def read(source: InputFile) -> Iterator[Particles]:
    return read_trajectory(source, _read_frame)


def _read_frame(source: InputFile, line: Line, lines: Lines) -> Particles:
    times, count, box = {}, None, None
    while (item := line[1].lower().split())[:2] != ["item:", "atoms"]:
        if item[:2] in (["item:", "timestep"], ["item:", "time"]):
            times[item[1]] = _numbers([next_line(lines)], 1)[0][0]
        elif item[:4] == ["item:", "number", "of", "atoms"]:
            count = atom_count(source, next_line(lines))
        elif item[:3] == ["item:", "box", "bounds"]:
            width = 4 if "abc" in item else 3 if "xy" in item else 2
            flags = [word for word in item[3:] if len(word) == 2 and set(word) <= set("pfsm")]
            box = box_of(_numbers([next_line(lines) for _ in range(3)], width), flags)
        elif item[:2] == ["item:", "units"]:
            next_line(lines)
        else:
            raise InputError(
                f'line {line[0]}: expected an ITEM of a dump of atoms, got "{line[1][:40]}"'
            )
        line = next_line(lines)
    if count is None or box is None:
        raise InputError(f"line {line[0]}: the atoms come before their number or their box")
    names = tuple(line[1].split()[2:])
    try:
        columns = columns_of(names, source.options)
    except InputError as error:
        raise InputError(f"line {line[0]}: {error}") from None
    time = times.get("time", times.get("timestep", math.nan))
    return frame_of(source, names, columns, read_atoms(source, lines, count, columns), box, time)


@functools.lru_cache(maxsize=8)
def columns_of(names: tuple[str, ...], options: Options) -> Columns:
    folded = [name.lower() for name in names]
    styles = sorted(_STYLES, key=lambda style: -sum(axis + style in folded for axis in "xyz"))
    found = [[axis + style for style in styles if axis + style in folded] for axis in "xyz"]
    if not (options.columns or (found[0] and found[1])):
        raise InputError("there are no columns x y, xu yu, xs ys or xsu ysu; see --columns")
    axes = find_columns(options.columns or [some[0] for some in found if some], names)
    kind = next((folded.index(name) for name in ("element", "type") if name in folded), None)
    return Columns(len(names), tuple(axes), tuple(find_columns(options.values, names)), kind)


def frame_of(
    source: InputFile,
    names: Sequence[str],
    columns: Columns,
    atoms: tuple[Array, Array, Array | None],
    box: Box,
    time: float,
) -> Particles:
    positions, values, species = atoms
    taken = [*columns.numbers, *[columns.species or 0] * (species is not None)]
    source.describe([names[column] for column in taken], names)
    scaled = [names[column].lower()[1:] in ("s", "su") for column in columns.axes]
    if any(scaled) and not all(scaled):
        if np.triu(box.edges, 1).any():
            raise InputError("in a box of this kind, all coordinates must be scaled or none")
        for axis in reversed(range(len(scaled))):  # Each edge has no part along the later axes.
            if not scaled[axis]:
                # A matrix product would use BLAS, whose rounding depends on the processor.
                tilts = box.edges[axis + 1 : len(scaled), axis]
                along = (positions[:, axis + 1 :] * tilts).sum(axis=1)
                positions[:, axis] -= box.origin[axis] + along
                positions[:, axis] /= box.edges[axis, axis]
    return Particles(positions, box, species, time, any(scaled), values)


def box_of(rows: list[list[float]], flags: list[str]) -> Box:
    """From a row for each axis: its bounds, and perhaps a tilt; or its edge and the origin."""
    periodic = tuple(flag == "pp" for flag in flags or ["pp"] * 3)
    if len(rows[0]) == 4:
        return Box(np.array(rows)[:, 3], np.array(rows)[:, :3], periodic)
    (x0, x1, xy), (y0, y1, xz), (z0, z1, yz) = ([*row, 0.0][:3] for row in rows)
    # A tilted box is written as the bounds of the upright box around it.
    x0, x1 = x0 - min(0, xy, xz, xy + xz), x1 - max(0, xy, xz, xy + xz)
    y0, y1 = y0 - min(0, yz), y1 - max(0, yz)
    edges = [[x1 - x0, 0, 0], [xy, y1 - y0, 0], [xz, yz, z1 - z0]]
    return Box(np.array([x0, y0, z0]), np.array(edges), periodic)


def _numbers(lines: list[Line], width: int) -> list[list[float]]:
    rows = [text.split() for _, text in lines]
    for (number, text), cells in zip(lines, rows, strict=True):
        if len(cells) != width:
            raise InputError(f'line {number}: expected {width} numbers, got "{text[:60]}"')
    with contextlib.suppress(ValueError):
        if math.isfinite(sum(map(sum, values := [list(map(float, cells)) for cells in rows]))):
            return values
    return Numbers().parse(rows, (number for number, _ in lines)).tolist()


FORMAT = Format("lammps", read, matches, takes=("columns",), streams=True)
