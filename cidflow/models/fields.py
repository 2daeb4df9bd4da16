"""The named arrays of a snapshot: what a model declares, and the check that it keeps its word."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.quantization import box_bounds
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice

MAX_SITES = 2**28
"""The largest lattice of a model: a snapshot must fit in one compressed chunk."""

LARGEST_SYMBOL = 32767
"""Of a 16-bit grid, whose most negative value marks a snapshot as unwritten."""

LATTICE_DIMS = ("w", "z", "y", "x")

_GRID_TYPES = ("int8", "int16", "int32", "float32", "float64")
_PARTICLES_A_CHUNK = 2**16


@dataclass(frozen=True)
class Field:
    """The form of one array of a snapshot. Make it with `grid`, `positions` or `per_particle`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    """Of one chunk. Particles take as many chunks as they need."""
    dtype: str
    attrs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def grid(
        cls, shape: Sequence[int], description: str, dtype: Any = "int16", *, labels: bool = False
    ) -> "Field":
        """A lattice of whole numbers, or with a `dtype` of ``float`` one of real values.

        With `labels`, the numbers only name states, and correlations never take them as amounts.
        """
        if not (
            isinstance(shape, tuple | list)
            and 1 <= len(shape) <= MAX_DIMENSIONS
            and all(isinstance(side, numbers.Integral) and int(side) > 0 for side in shape)
            and 2 <= math.prod(map(int, shape)) <= MAX_SITES
        ):
            raise InputError(
                f"shape must be a tuple of 1 to {MAX_DIMENSIONS} sides, with 2 to 2^28 sites in "
                f"all; got {shape!r}"
            )
        if (name := np.dtype(dtype).name) not in _GRID_TYPES:
            raise InputError(f"a grid's dtype is one of {', '.join(_GRID_TYPES)}; got {name}")
        sides = tuple(map(int, shape))
        attrs = {"long_name": str(description), **({"labels": 1} if labels else {})}
        return cls(LATTICE_DIMS[-len(sides) :], sides, name, attrs)

    @classmethod
    def positions(
        cls,
        box: float | Sequence[float] | None = None,
        *,
        dimensions: int | None = None,
        diameter: float | None = None,
        periodic: bool = True,
        most: int | None = None,
    ) -> "Field":
        """The rows (x, y[, z]) of any number of particles. Its name must be ``"positions"``.

        Parameters
        ----------
        box
            The side, or the sides, of a box with a corner at 0. Leave it out if it varies between
            runs or in time; each snapshot then gives its own, under the name ``"box"``.
        dimensions
            2 or 3; by default as many as `box` has sides, or else 2.
        diameter
            For drawing the particles to scale.
        periodic
            Whether positions wrap into the box.
        most
            About how many particles there can be. It only sets the size of the files.
        """
        ndim = dimensions or (np.size(box) if box is not None and np.ndim(box) else 2)
        if ndim not in (2, 3):
            raise InputError(f"positions have 2 or 3 dimensions, got {ndim!r}")
        attrs: dict[str, Any] = {"long_name": "position"}
        if box is not None:
            if box_bounds(box, ndim)[:, 0].any() or np.ndim(box) > 1:
                raise InputError(f"the box is a side or the sides, from a corner at 0; got {box!r}")
            attrs["box"] = np.asarray(box, np.float64).tolist()
        if diameter is not None:
            attrs["diameter"] = float(diameter)
        if not periodic:
            attrs["periodic"] = [0] * ndim
        rows = _PARTICLES_A_CHUNK if most is None else max(int(most), 1) + 1
        return cls(("particle", "axis"), (rows, ndim), "float64", attrs)

    @classmethod
    def per_particle(cls, description: str, *, vector: bool = False) -> "Field":
        """A number, or a vector, for each row of the positions. Angles are in radians."""
        dims = ("particle", "axis") if vector else ("particle",)
        return cls(dims, (), "float64", {"long_name": str(description)})


def is_per_particle(form: Field) -> bool:
    return form.dims[0] == "particle"


def fits_store(grid: Array, largest: int = LARGEST_SYMBOL) -> bool:
    """Whether every value of a numeric grid lies within ±`largest`."""
    return max(int(grid.max()), -int(grid.min())) <= largest


def complete_fields(fields: Mapping[str, Field]) -> dict[str, Field]:
    """Declared fields, which include ``grid``, with what follows from one to another filled in."""
    grid, positions, result = fields["grid"], fields.get("positions"), {}
    if grid.dtype not in _GRID_TYPES[:3] or is_per_particle(grid):
        raise InputError('"grid" is what CID is measured on, and must be a grid of whole numbers')
    for name, form in fields.items():
        if (name == "positions") != (is_per_particle(form) and bool(form.shape)):
            raise InputError('the name "positions" is for Field.positions, and for nothing else')
        if is_per_particle(form):
            if positions is None:
                raise InputError(f'"{name}" belongs to particles, so declare "positions" too')
            form = dataclasses.replace(form, shape=positions.shape[: len(form.dims)])
        elif form.shape != grid.shape and form.dims[-1] == "x":  # One name cannot have two sizes.
            form = dataclasses.replace(form, dims=tuple(f"{name}_{dim}" for dim in form.dims))
        result[name] = form
    if positions and "box" not in positions.attrs and "box" not in fields:
        result["box"] = Field(("axis",), positions.shape[1:], "float64", {"long_name": "box"})
    return result


def conforming(arrays: Mapping[str, Any], fields: Mapping[str, Field]) -> dict[str, Array]:
    """The arrays in their fields' types. Raises ValueError rather than change a symbol."""
    result, particles = {}, np.shape(arrays.get("positions", ()))[:1]
    for name, form in fields.items():
        symbols = form.dtype.startswith("int")
        array = as_lattice(arrays[name]) if symbols else np.asarray(arrays[name], form.dtype)
        if name == "box" and not array.ndim:
            array = np.broadcast_to(array, form.shape)
        shape = particles + form.shape[1:] if is_per_particle(form) else form.shape
        if array.shape != shape:
            raise ValueError(f'the snapshot\'s "{name}" has the shape {array.shape}, not {shape}')
        if symbols:
            largest = np.iinfo(form.dtype).max
            if array.dtype.kind in "OUST" or not fits_store(array, largest):
                raise ValueError(f'"{name}" must hold whole numbers within ±{largest}')
        elif name in ("positions", "box") and not np.isfinite(array).all():
            raise ValueError(f'the snapshot\'s "{name}" has values that are NaN or infinite')
        result[name] = array.astype(form.dtype, copy=False)
    return result
