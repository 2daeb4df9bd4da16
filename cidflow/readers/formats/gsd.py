"""HOOMD's GSD trajectories."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import (
    Box,
    Format,
    InputFile,
    Particles,
    check_claim,
    named_values,
    starts_with,
)

_COLUMNS = ("velocity", "orientation", "charge", "diameter", "mass", "typeid")


def read(source: InputFile) -> Iterator[Particles]:
    try:
        trajectory = import_optional("gsd.hoomd").open(source.path)
    except (RuntimeError, MemoryError):
        yield from _salvage(source)
        return
    with trajectory:
        yield from _frames(source, trajectory, len(trajectory))


def _salvage(source: InputFile) -> Iterator[Particles]:
    """GSD's C reader refuses a file that is cut short. Its Python reader gets to the cut."""
    with source.path.open("rb") as file:
        try:
            trajectory = import_optional("gsd.hoomd").HOOMDTrajectory(
                import_optional("gsd.pygsd").GSDFile(file)
            )
        except Exception as error:
            raise InputError(
                f"this GSD file is truncated or damaged beyond reading: {error}"
            ) from None
        yield from _frames(source, trajectory, len(trajectory))


def _frames(source: InputFile, trajectory: Any, count: int) -> Iterator[Particles]:
    # HOOMD leaves out a step that is 0, so a file with none has no times.
    timed = count == 1 or trajectory.file.chunk_exists(count - 1, "configuration/step")
    timed = timed or any(
        trajectory.file.chunk_exists(n, "configuration/step") for n in range(count)
    )
    source.describe(
        ["position", *["typeid"] * source.options.species, *(source.options.values or ())]
    )
    for index in range(count):
        try:
            if trajectory.file.chunk_exists(index, "particles/N"):
                claimed = int(trajectory.file.read_chunk(index, "particles/N")[0])
                check_claim(claimed, "particles", source.path.stat().st_size)
            frame = trajectory[index]
        except (RuntimeError, OSError):
            source.cut_short(index)
            return
        lx, ly, lz, xy, xz, yz = frame.configuration.box.astype(np.float64)
        edges = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
        ndim = 2 if frame.configuration.dimensions == 2 or lz == 0 else 3
        box = Box(-edges[:ndim].sum(axis=0) / 2, edges, (True,) * 3)
        positions = frame.particles.position[:, :ndim].astype(np.float64)
        time, values = (
            float(frame.configuration.step) if timed else math.nan,
            _values(source, frame),
        )
        yield Particles(positions, box, frame.particles.typeid, time, values=values)


def _values(source: InputFile, frame: Any) -> Any:
    """An orientation is a quaternion; its value is where it turns the x axis to."""
    if not source.options.values:
        return None
    columns = {name: getattr(frame.particles, name) for name in _COLUMNS}
    columns |= {n.removeprefix("particles/"): a for n, a in frame.log.items() if "particles/" in n}
    w, x, y, z = columns["orientation"].astype(np.float64).T
    columns["orientation"] = np.column_stack([w * w + x * x - y * y - z * z, 2 * (x * y + w * z)])
    return named_values(source, {name: array.copy for name, array in columns.items()})


FORMAT = Format("gsd", read, starts_with(b"\xdf\x65" * 4), (".gsd",))
