"""Calling the chemfiles library, and converting its frames to `Particles` in the file's units."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Box, InputFile, Particles, named_values

_ANGSTROMS_PER_NANOMETRE = 10.0


class ChemfilesParseError(InputError):
    """A file or a frame that chemfiles could not parse."""


@contextlib.contextmanager
def translating_errors(what: str) -> Iterator[list[warnings.WarningMessage]]:
    """Translate the errors of chemfiles inside the block, and record its warnings.

    The errors need translating because they do not derive from `Exception`. `what` names the format
    in the message. The context's value is the list of warnings, most of which are about bonds.
    """
    with warnings.catch_warnings(record=True, action="always") as recorded:
        try:
            yield recorded
        except import_optional("chemfiles").ChemfilesError as error:
            raise ChemfilesParseError(f"cannot be read as {what}: {error}") from None


def parse(text: str, name: str) -> Any:
    """Parse the text of a single frame, in the format that chemfiles calls `name`."""
    # Chemfiles does not copy the buffer, so this variable must keep it alive during the read.
    data = text.encode("ascii", "replace")
    with (
        translating_errors(name),
        import_optional("chemfiles").MemoryTrajectory(data, "r", name) as trajectory,
    ):
        return trajectory.read()


def to_particles(
    source: InputFile,
    frame: Any,
    unit: str,
    time: float = math.nan,
    names: str = "",
    origin: Any = 0.0,
) -> Particles:
    """Convert a chemfiles frame to `Particles`.

    Parameters
    ----------
    source
        The file that the frame comes from.
    frame
        The ``chemfiles.Frame``.
    unit
        The file's unit of length. Chemfiles converts "nm" to Å, which is undone here.
    time
        The time of the frame.
    names
        The attribute of an atom that gives its species, "name" or "type", if the format has one.
    origin
        The lower corner of the box, which chemfiles does not keep.
    """
    scale = _ANGSTROMS_PER_NANOMETRE if unit == "nm" else 1.0
    box = Box.from_cell(np.array(frame.cell.matrix).T / scale, unit, origin)

    used = ["positions"]
    species = None
    if source.options.species and names:
        species = np.array([getattr(atom, names) or atom.name for atom in frame.atoms])
        used.append(f"atom {names}s")
    columns: dict[str, Callable[[], Any]] = {}
    if frame.has_velocities():
        columns["velocity"] = lambda: np.array(frame.velocities) / scale
    used.extend(source.options.values or ())
    source.describe(used, list(columns))

    return Particles(
        positions=np.array(frame.positions).reshape(-1, 3) / scale,
        box=box,
        species=species,
        time=time,
        values=named_values(source, columns),
    )
