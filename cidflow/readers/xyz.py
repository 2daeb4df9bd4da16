"""XYZ and extended XYZ.

ASE parses each comment line. Its own reader wants chemical elements for species, indexes the whole
file first, and loses it to a truncated frame.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.frames import Box, Particles, Source, find_columns, library
from cidflow.readers.lines import Line, is_number
from cidflow.readers.trajectories import read_atoms, read_count, read_trajectory, whole_line


def looks_like_xyz(path: Path, lines: list[str]) -> bool:
    if {".xyz", ".extxyz"} & {suffix.lower() for suffix in path.suffixes}:
        return True
    if len(lines) < 3 or not lines[0].strip().isdecimal():
        return False
    cells = lines[2].split()
    return "lattice=" in lines[1].lower() or (
        len(cells) == 4 and not is_number(cells[0]) and is_number(cells[1])
    )


def read_xyz(source: Source) -> Iterator[Particles]:
    return read_trajectory(source, _read_frame)


def _read_frame(source: Source, lines: Iterator[Line]) -> Particles:
    count = read_count(source, lines)
    number, comment = whole_line(lines, blank=True)
    try:
        info = _parse_comment(comment)
        columns = _columns(info.get("properties", "species:S:1:pos:R:3"))
        axes, box = columns["pos"], _box(info)
        time = float(info.get("time", info.get("timestep", info.get("step", math.nan))))
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"line {number}: cannot read the Lattice or Properties ({error!r})"
        ) from None
    kind = next((columns[name][0] for name in ("species", "type", "z") if name in columns), None)
    width = sum(map(len, columns.values()))
    named = list(columns.values())
    extra = [column for found in find_columns(source, list(columns)) for column in named[found]]
    numbers, species = read_atoms(source, lines, count, width, axes + extra, kind)
    positions, values = np.hsplit(numbers, [len(axes)])
    return Particles(positions, box, species, time, values=values)


def _parse_comment(comment: str) -> dict[str, Any]:
    if not any(key in comment.lower().replace(" ", "") for key in ("lattice=", "properties=")):
        step = re.search(r"timestep:\s*(\d+)", comment, re.IGNORECASE)  # as LAMMPS writes it
        return {"timestep": step[1]} if step else {}
    info = library("ase.io.extxyz").key_val_str_to_dict(comment)
    # ASE turns the lattice into columns, but only under this spelling.
    return {key.lower(): value.T if key == "Lattice" else value for key, value in info.items()}


def _columns(properties: str) -> dict[str, list[int]]:
    fields, columns, start = properties.lower().split(":"), {}, 0
    for name, width in zip(fields[::3], map(int, fields[2::3]), strict=True):
        if not 0 < width < 10_000:
            raise ValueError(f"{name} has {width} columns")
        columns[name], start = list(range(start, start + width)), start + width
    return columns


def _box(info: dict[str, Any]) -> Box | None:
    if "lattice" not in info:
        return None
    periodic = tuple(np.broadcast_to(np.array(info.get("pbc", True)).astype(bool), 3).tolist())
    origin = np.array(info.get("origin", (0, 0, 0)), np.float64).reshape(3)
    return Box(origin, np.array(info["lattice"], np.float64).reshape(3, 3), periodic)
