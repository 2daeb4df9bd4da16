"""Trajectories and restarts in Amber's netCDF convention, which LAMMPS can write too."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.formats import hdf5, netcdf
from cidflow.readers.frames import Box, Format, InputFile, Particles, named_values

_POSITIONS = ("coordinates", "unwrapped_coordinates", "scaled_coordinates")
_SPECIES = ("atom_types", "type")
_UNITS = {"angstrom": "Å", "angstroms": "Å", "nanometers": "nm"}


def matches(source: InputFile) -> bool:
    """MDTraj's HDF5 files have the same variables."""
    if hdf5.matches(source):
        return hdf5.holds(source, lambda file: "coordinates" in file and _follows(file.attrs))
    return source.start.startswith(netcdf.CLASSIC) and b"AMBER" in source.start


def read(source: InputFile) -> Iterator[Particles]:
    with netcdf.open_groups(source) as groups:
        variables = {str(name): variable for name, variable in groups["/"].variables.items()}
        if (name := next((name for name in _POSITIONS if name in variables), None)) is None:
            raise InputError("this Amber file has no coordinates")
        positions, options = variables[name], source.options
        frame_dim, atom_dim = (None, *positions.dims)[-3:-1]
        columns = [
            n for n, variable in variables.items() if atom_dim in variable.dims and n != name
        ]
        kind = next((n for n in _SPECIES if n in columns and options.species), None)
        source.describe([name, *([kind] if kind else []), *(options.values or ())], columns)
        unit = hdf5.text_of(positions.attrs.get("units", ""))
        for frame in range(len(positions) if frame_dim else 1):
            value = functools.partial(_value, variables, {frame_dim: frame})
            yield Particles(
                value(name).astype(np.float64),
                _box(value, _UNITS.get(unit.lower(), unit)),
                value(kind) if kind else None,
                float(f"{np.ravel(value('time', math.nan))[0]:.7g}"),
                name == "scaled_coordinates",
                named_values(source, {n: functools.partial(value, n) for n in columns}),
            )


def _follows(attrs: Any) -> bool:
    words = hdf5.text_of(attrs.get("Conventions", attrs.get("conventions", "")))
    return "AMBER" in words or "Pande" in words


def _value(variables: dict[str, Any], frame: dict[Any, int], name: str, default: Any = None) -> Any:
    if name not in variables:
        return default
    variable = variables[name]
    return variable.isel({dim: n for dim, n in frame.items() if variable.dims[:1] == (dim,)}).values


def _box(value: Any, unit: str) -> Box | None:
    lengths = np.array(value("cell_lengths", np.zeros(3)), np.float64)
    if not lengths[:2].all():  # A length of 0 marks a direction that is not periodic.
        return None
    angles = np.array(value("cell_angles", [90] * 3), np.float64)
    edges = import_optional("ase.geometry").cellpar_to_cell(
        [*lengths[:2], lengths[2] or 1, *angles]
    )
    box = Box.of_cell(edges * [[1], [1], [bool(lengths[2])]], unit, value("cell_origin", 0.0))
    return box and dataclasses.replace(box, periodic=(True, True, bool(lengths[2])))


FORMAT = Format("amber", read, matches, (".ncdf", ".ncrst"))
