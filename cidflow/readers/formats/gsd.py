"""HOOMD-blue's GSD trajectories.

A GSD file is a binary series of frames, each made of named chunks. These are read::

    configuration/step        the time
    configuration/box         Lx, Ly, Lz and the tilt factors xy, xz, yz, centred on the origin
    configuration/dimensions  2 or 3; a box with Lz = 0 is also two-dimensional
    particles/position        (N, 3)
    particles/typeid          the species

--values may name a per-particle property, or a quantity logged under ``particles/``.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import (
    Box,
    Format,
    InputFile,
    Particles,
    check_header_count,
    named_values,
    starts_with,
)

_SIGNATURE = b"\xdf\x65" * 4
_PARTICLE_PROPERTIES = ("velocity", "orientation", "charge", "diameter", "mass", "typeid")


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the complete frames of a GSD file."""
    try:
        trajectory = import_optional("gsd.hoomd").open(source.path)
    except (RuntimeError, MemoryError):
        yield from _read_damaged(source)
        return
    with trajectory:
        yield from _read_frames(source, trajectory)


def _read_damaged(source: InputFile) -> Iterator[Particles]:
    """Read a file that gsd's C reader rejects. Its Python reader gets as far as a truncation."""
    with source.path.open("rb") as file:
        try:
            hoomd = import_optional("gsd.hoomd")
            trajectory = hoomd.HOOMDTrajectory(import_optional("gsd.pygsd").GSDFile(file))
        except Exception as error:
            raise InputError(
                f"this GSD file is truncated or damaged beyond reading: {error}"
            ) from None
        yield from _read_frames(source, trajectory)


def _read_frames(source: InputFile, trajectory: Any) -> Iterator[Particles]:
    has_times = _has_times(trajectory)
    used_names = ["position", "typeid"] if source.options.species else ["position"]
    source.describe([*used_names, *(source.options.values or ())])
    for index in range(len(trajectory)):
        try:
            if trajectory.file.chunk_exists(index, "particles/N"):
                particle_count = int(trajectory.file.read_chunk(index, "particles/N")[0])
                check_header_count(particle_count, "particles", source.path.stat().st_size)
            frame = trajectory[index]
        except (RuntimeError, OSError):
            source.report_truncation(index)
            return
        lx, ly, lz, xy, xz, yz = frame.configuration.box.astype(np.float64)
        edges = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
        ndim = 2 if frame.configuration.dimensions == 2 or lz == 0 else 3
        origin = -edges[:ndim].sum(axis=0) / 2
        yield Particles(
            positions=frame.particles.position[:, :ndim].astype(np.float64),
            box=Box(origin=origin, edges=edges, periodic=(True, True, True)),
            species=frame.particles.typeid,
            time=float(frame.configuration.step) if has_times else math.nan,
            values=_requested_values(source, frame),
        )


def _has_times(trajectory: Any) -> bool:
    """Return whether the frames' steps are meaningful.

    A step of 0 is not stored. A single frame may well be at step 0, but if none of several frames
    has a step, then the writer did not record any.
    """
    count = len(trajectory)
    if count == 1 or trajectory.file.chunk_exists(count - 1, "configuration/step"):
        return True
    return any(trajectory.file.chunk_exists(index, "configuration/step") for index in range(count))


def _requested_values(source: InputFile, frame: Any) -> Array | None:
    """Return the per-particle columns that --values names, or None without that option."""
    if not source.options.values:
        return None
    columns = {name: getattr(frame.particles, name) for name in _PARTICLE_PROPERTIES}
    for name, array in frame.log.items():
        if "particles/" in name:
            columns[name.removeprefix("particles/")] = array
    columns["orientation"] = _rotated_x_axis(columns["orientation"])
    return named_values(source, {name: array.copy for name, array in columns.items()})


def _rotated_x_axis(quaternions: Array) -> Array:
    """Return the x and y components of the x axis after rotation by each quaternion."""
    w, x, y, z = quaternions.astype(np.float64).T
    return np.column_stack([w * w + x * x - y * y - z * z, 2 * (x * y + w * z)])


FORMAT = Format(name="gsd", read=read, matches=starts_with(_SIGNATURE), suffixes=(".gsd",))
