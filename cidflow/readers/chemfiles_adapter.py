"""Frames from chemfiles, in their files' own units."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Box, InputFile, Particles, named_values


class Unparsed(InputError):
    """chemfiles has refused."""


@contextlib.contextmanager
def calling(what: str) -> Iterator[list[Any]]:
    """Yields its warnings, most of which are about bonds. Its errors are no Exceptions."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            yield said
        except import_optional("chemfiles").ChemfilesError as error:
            raise Unparsed(f"cannot be read as {what}: {error}") from None


def parse(text: str, name: str) -> Any:
    """The one frame in a text."""
    data = text.encode("ascii", "replace")  # It is not copied, so it must outlive the reading.
    with (
        calling(name),
        import_optional("chemfiles").MemoryTrajectory(data, "r", name) as trajectory,
    ):
        return trajectory.read()


def particles_of(
    source: InputFile,
    frame: Any,
    unit: str,
    time: float = math.nan,
    names: str = "",
    origin: Any = 0.0,
) -> Particles:
    """`names` is the attribute of an atom that gives its species, if the format has one."""
    scale = 10.0 if unit == "nm" else 1.0  # chemfiles has turned those into Å.
    box = Box.of_cell(np.array(frame.cell.matrix).T / scale, unit, origin)
    species = None
    if source.options.species and names:
        species = np.array([getattr(atom, names) or atom.name for atom in frame.atoms])
    columns = (
        {"velocity": lambda: np.array(frame.velocities) / scale} if frame.has_velocities() else {}
    )
    taken = [
        "positions",
        *[f"atom {names}s"] * (species is not None),
        *(source.options.values or ()),
    ]
    source.describe(taken, list(columns))
    positions = np.array(frame.positions).reshape(-1, 3) / scale
    return Particles(positions, box, species, time, values=named_values(source, columns))
