"""Trajectories and restart files in Amber's netCDF convention.

LAMMPS can write this convention too, and MDTraj's HDF5 files have the same variables::

    coordinates   (frame, atom, 3)    or unwrapped_coordinates, or scaled_coordinates
    time          (frame)
    cell_lengths  (frame, 3)          0 along a direction that is not periodic
    cell_angles   (frame, 3)          in degrees
    cell_origin   (frame, 3)
    atom_types    (frame, atom)       or type

Only the coordinates are required. A restart file holds one frame, and has no frame dimension.
--values may name any other variable that has the atom dimension.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.formats import hdf5, netcdf
from cidflow.readers.frames import Box, Format, InputFile, Particles, named_values

# Variable names, in order of preference.
_POSITION_NAMES = ("coordinates", "unwrapped_coordinates", "scaled_coordinates")
_SPECIES_NAMES = ("atom_types", "type")

_UNIT_SYMBOLS = {"angstrom": "Å", "angstroms": "Å", "nanometers": "nm"}


@dataclass(frozen=True)
class _FrameVariables:
    """The variables of a file, as seen from one frame."""

    variables: dict[str, Any]
    frame_dim: Hashable | None
    index: int

    def get(self, name: str, default: Any = None) -> Any:
        """Return a variable's value in this frame, or `default` if the file lacks the variable."""
        if name not in self.variables:
            return default
        variable = self.variables[name]
        if variable.dims[:1] == (self.frame_dim,):
            variable = variable.isel({self.frame_dim: self.index})
        return variable.values


def matches(source: InputFile) -> bool:
    """Return whether a netCDF or HDF5 file declares Amber's or MDTraj's convention."""
    if hdf5.matches(source):
        return hdf5.satisfies(source, _follows_convention)
    return source.start.startswith(netcdf.CLASSIC_SIGNATURES) and b"AMBER" in source.start


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the frames of a trajectory, or the one frame of a restart file."""
    options = source.options
    with netcdf.open_groups(source) as groups:
        variables = {str(name): variable for name, variable in groups["/"].variables.items()}
        position_name = next((name for name in _POSITION_NAMES if name in variables), None)
        if position_name is None:
            raise InputError("this Amber file has no coordinates")
        positions = variables[position_name]
        # The dimensions are ([frame,] atom, spatial). Without the first, frame_dim is None.
        frame_dim, atom_dim = (None, *positions.dims)[-3:-1]
        per_atom_names = [
            name
            for name, variable in variables.items()
            if atom_dim in variable.dims and name != position_name
        ]
        species_name = None
        if options.species:
            species_name = next((name for name in _SPECIES_NAMES if name in per_atom_names), None)

        used_names = [position_name, species_name] if species_name else [position_name]
        source.describe([*used_names, *(options.values or ())], per_atom_names)
        unit = hdf5.decode_attribute(positions.attrs.get("units", ""))
        unit = _UNIT_SYMBOLS.get(unit.lower(), unit)

        for index in range(len(positions) if frame_dim else 1):
            frame = _FrameVariables(variables, frame_dim, index)
            getters: dict[str, Callable[[], Any]] = {
                name: functools.partial(frame.get, name) for name in per_atom_names
            }
            yield Particles(
                positions=frame.get(position_name).astype(np.float64),
                box=_read_box(frame, unit),
                species=frame.get(species_name) if species_name else None,
                time=_read_time(frame),
                scaled=position_name == "scaled_coordinates",
                values=named_values(source, getters),
            )


def _follows_convention(file: Any) -> bool:
    """Return whether an open HDF5 file follows Amber's convention or MDTraj's, called "Pande"."""
    if "coordinates" not in file:
        return False
    attribute = file.attrs.get("Conventions", file.attrs.get("conventions", ""))
    conventions = hdf5.decode_attribute(attribute)
    return "AMBER" in conventions or "Pande" in conventions


def _read_time(frame: _FrameVariables) -> float:
    """Return the frame's time, rounded to the seven digits that a float32 holds."""
    time = np.ravel(frame.get("time", math.nan))[0]
    return float(f"{time:.7g}")


def _read_box(frame: _FrameVariables, unit: str) -> Box | None:
    """Return the frame's box, or None unless it is periodic in both x and y."""
    lengths = np.array(frame.get("cell_lengths", np.zeros(3)), np.float64)
    if not lengths[:2].all():
        return None
    angles = np.array(frame.get("cell_angles", [90, 90, 90]), np.float64)
    is_periodic_in_z = bool(lengths[2])
    # A missing third edge is computed with a length of 1, and then set to zero.
    cell_parameters = [*lengths[:2], lengths[2] or 1, *angles]
    edges = import_optional("ase.geometry").cellpar_to_cell(cell_parameters)
    if not is_periodic_in_z:
        edges[2] *= 0
    box = Box.from_cell(edges, unit=unit, origin=frame.get("cell_origin", 0.0))
    if box is None:
        return None
    return dataclasses.replace(box, periodic=(True, True, is_periodic_in_z))


FORMAT = Format(name="amber", read=read, matches=matches, suffixes=(".ncdf", ".ncrst"))
