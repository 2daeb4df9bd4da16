"""LAMMPS text dumps. ASE's reader needs a z column, and loses a whole file to a truncated frame."""

import math
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.frames import Box, Particles, Source, find_columns
from cidflow.readers.lines import Line, Numbers
from cidflow.readers.trajectories import read_atoms, read_count, read_trajectory, whole_line

_COORDINATES = ("", "u", "s", "su")  # wrapped, unwrapped, scaled, and scaled unwrapped


def read_dump(source: Source) -> Iterator[Particles]:
    return read_trajectory(source, _read_frame)


def _read_frame(source: Source, lines: Iterator[Line]) -> Particles:
    times, count, box = {}, None, None
    while True:
        number, text = whole_line(lines)
        item = text.lower().split()
        if item[:2] == ["item:", "atoms"]:
            break
        if item[:2] in (["item:", "timestep"], ["item:", "time"]):
            times[item[1]] = _numbers([whole_line(lines)], 1).item()
        elif item[:4] == ["item:", "number", "of", "atoms"]:
            count = read_count(source, lines)
        elif item[:3] == ["item:", "box", "bounds"]:
            box = _box(item[3:], [whole_line(lines) for _ in range(3)])
        elif item[:2] == ["item:", "units"]:
            whole_line(lines)
        else:
            raise InputError(
                f'line {number}: expected an ITEM of a dump of atoms, got "{text[:40]}"'
            )
    if count is None or box is None:
        raise InputError(f"line {number}: the atoms come before their number or their box")

    names = item[2:]
    style = next((s for s in _COORDINATES if {f"x{s}", f"y{s}"} <= set(names)), None)
    if style is None:
        raise InputError(f"line {number}: there are no columns x y, xu yu, xs ys or xsu ysu")
    axes = [names.index(axis + style) for axis in "xyz" if axis + style in names]
    kind = next((names.index(name) for name in ("element", "type") if name in names), None)
    extra = find_columns(source, text.split()[2:])
    numbers, species = read_atoms(source, lines, count, len(names), axes + extra, kind)
    positions, values = np.hsplit(numbers, [len(axes)])
    time = times.get("time", times.get("timestep", math.nan))
    return Particles(positions, box, species, time, "s" in style, values)


def _box(words: list[str], lines: list[Line]) -> Box:
    flags = [word for word in words if len(word) == 2 and set(word) <= set("pfsm")] or ["pp"] * 3
    periodic = tuple(flag == "pp" for flag in flags)
    if "abc" in words:
        rows = _numbers(lines, 4)
        return Box(rows[:, 3], rows[:, :3], periodic)
    rows = _numbers(lines, 3 if "xy" in words else 2)
    xy, xz, yz = rows[:, 2] if "xy" in words else (0, 0, 0)
    # A tilted box is written as the bounds of the upright box around it.
    low = rows[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = rows[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return Box(low, np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), periodic)


def _numbers(lines: list[Line], width: int) -> np.ndarray:
    for number, text in lines:
        if len(text.split()) != width:
            raise InputError(f'line {number}: expected {width} numbers, got "{text[:60]}"')
    return Numbers().parse([text.split() for _, text in lines], (number for number, _ in lines))
