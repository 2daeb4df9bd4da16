"""The binary trajectories of molecular dynamics: DCD, and GROMACS's XTC and TRR."""

import dataclasses
import functools
import math
from collections.abc import Iterator

from cidflow.readers.chemfiles_adapter import Unparsed, calling, particles_of
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Format, InputFile, Particles, starts_with

_PICOSECONDS = 0.04888821  # in CHARMM's unit of time, which all but LAMMPS write into a DCD


def read(name: str, source: InputFile) -> Iterator[Particles]:
    with calling(name) as said:
        trajectory = import_optional("chemfiles").Trajectory(str(source.path), "r", name)
    is_cut, frames = any("file size" in str(warning.message) for warning in said), 0
    with trajectory:
        for step in range(count := trajectory.nsteps):
            try:
                with calling(name):
                    frame = trajectory.read()
            except Unparsed:
                if step < count - 1:
                    raise
                is_cut = True
                break
            facts = {key: frame[key] for key in frame.list_properties()}
            if not facts.get("has_positions", True):
                source.warn("the frames that have no positions are left out")
                continue
            time, unit = float(facts.get("time", math.nan)), "" if name == "DCD" else "nm"
            if name == "DCD" and "LAMMPS" not in facts.get("title", ""):
                time *= _PICOSECONDS
            found = particles_of(source, frame, unit, float(f"{time:.7g}"))  # a float32 in the file
            if name == "XTC":  # Undo the rounding of the trip through Å.
                found = dataclasses.replace(
                    found, positions=found.positions.astype("f4").astype("f8")
                )
            yield found
            frames += 1
    if is_cut:
        source.cut_short(frames)


def _is_dcd(source: InputFile) -> bool:
    return b"CORD" in (source.start[4:8], source.start[8:12]) and b"\0" in source.start[:4]


DCD = Format("dcd", functools.partial(read, "DCD"), _is_dcd, (".dcd",))
XTC = Format("xtc", functools.partial(read, "XTC"), starts_with(b"\0\0\7\xcb"), (".xtc",))
TRR = Format("trr", functools.partial(read, "TRR"), starts_with(b"\0\0\7\xc9"), (".trr",))
