"""The binary trajectories of molecular dynamics programs, read through chemfiles.

Each file is a series of frames with a time, a unit cell and positions. None of the formats stores
species, or the origin of the box.

=====  ==============================  =======  ================================================
DCD    CHARMM, NAMD, OpenMM, LAMMPS    Å, ps    LAMMPS writes its own units
XTC    GROMACS                         nm, ps   Positions are compressed
TRR    GROMACS                         nm, ps   A frame may have velocities, and lack positions
=====  ==============================  =======  ================================================
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.readers.chemfiles_adapter import ChemfilesParseError, to_particles, translating_errors
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Format, InputFile, Particles, starts_with

# CHARMM's unit of time, in which all programs but LAMMPS write the times of a DCD file.
_PICOSECONDS_PER_CHARMM_UNIT = 0.04888821

_XTC_SIGNATURE = (1995).to_bytes(4, "big")
_TRR_SIGNATURE = (1993).to_bytes(4, "big")


def read(format_name: str, source: InputFile) -> Iterator[Particles]:
    """Yield the complete frames of a file. `format_name` is "DCD", "XTC" or "TRR"."""
    with translating_errors(format_name) as chemfiles_warnings:
        trajectory = import_optional("chemfiles").Trajectory(str(source.path), "r", format_name)
    # The text of this warning is chemfiles's only sign that it has left out a partial frame.
    is_truncated = any("file size" in str(warning.message) for warning in chemfiles_warnings)
    frames_yielded = 0
    with trajectory:
        frame_count = trajectory.nsteps
        for index in range(frame_count):
            try:
                with translating_errors(format_name):
                    frame = trajectory.read()
            except ChemfilesParseError:
                if index < frame_count - 1:
                    raise
                is_truncated = True
                break
            properties = {name: frame[name] for name in frame.list_properties()}
            if not properties.get("has_positions", True):
                source.warn("the frames that have no positions are left out")
                continue
            unit = "" if format_name == "DCD" else "nm"
            time = _frame_time(format_name, properties)
            particles = to_particles(source, frame, unit=unit, time=time)
            if format_name == "XTC":
                # Undo the rounding error of chemfiles's conversion to Å and ours back to nm.
                positions = particles.positions.astype(np.float32).astype(np.float64)
                particles = dataclasses.replace(particles, positions=positions)
            yield particles
            frames_yielded += 1
    if is_truncated:
        source.report_truncation(frames_yielded)


def _frame_time(format_name: str, properties: dict[str, Any]) -> float:
    """Return a frame's time, rounded to the seven digits of the float32 in the file."""
    time = float(properties.get("time", math.nan))
    if format_name == "DCD" and "LAMMPS" not in properties.get("title", ""):
        time *= _PICOSECONDS_PER_CHARMM_UNIT
    return float(f"{time:.7g}")


def _is_dcd(source: InputFile) -> bool:
    """Return whether the file starts with a Fortran record length, of 4 or 8 bytes, and "CORD"."""
    start = source.start
    return b"CORD" in (start[4:8], start[8:12]) and b"\0" in start[:4]


DCD = Format(name="dcd", read=functools.partial(read, "DCD"), matches=_is_dcd, suffixes=(".dcd",))
XTC = Format(
    name="xtc",
    read=functools.partial(read, "XTC"),
    matches=starts_with(_XTC_SIGNATURE),
    suffixes=(".xtc",),
)
TRR = Format(
    name="trr",
    read=functools.partial(read, "TRR"),
    matches=starts_with(_TRR_SIGNATURE),
    suffixes=(".trr",),
)
