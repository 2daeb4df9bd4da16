"""`Field`, which declares one array of a snapshot, and the checks of arrays against their fields.

Every source of snapshots describes its arrays with fields, and the store lays out its files from
them.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.quantization import box_bounds
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice

MAX_SITES = 2**28
"""The maximum number of sites of a lattice. A snapshot must fit in one compressed chunk."""

MAX_SYMBOL = 32767
"""The largest magnitude of a symbol in a 16-bit grid. The value −32768 marks an unwritten one."""

LATTICE_DIMS = ("w", "z", "y", "x")
"""The names of a lattice's dimensions. A lattice with n dimensions uses the last n names."""

_SYMBOL_DTYPES = ("int8", "int16", "int32")
_GRID_DTYPES = (*_SYMBOL_DTYPES, "float32", "float64")

# The rows in one chunk of positions, if the model gives no estimate of its number of particles.
_DEFAULT_PARTICLES_PER_CHUNK = 2**16


@dataclasses.dataclass(frozen=True)
class Field:
    """The declaration of one array of a snapshot: its dimensions, shape, type and metadata.

    Create fields with `Field.grid`, `Field.positions` or `Field.per_particle` rather than with the
    constructor, and return them from `Model.snapshot_fields`.

    Parameters
    ----------
    dims : tuple of str
        The names of the array's dimensions.
    shape : tuple of int
        The shape of one stored chunk. A lattice is a single chunk, and particles take as many
        chunks as they need.
    dtype : str
        The name of the array's NumPy data type.
    attrs : dict, optional
        The attributes that are stored with the array, such as ``long_name``. Empty by default.

    Examples
    --------
    The fields of a model of self-propelled particles in a box of side 16:

    >>> from cidflow.models import Field
    >>> fields = {
    ...     "grid": Field.grid((16, 16), "particles in the bin"),
    ...     "positions": Field.positions(16),
    ...     "headings": Field.per_particle("heading"),
    ... }
    >>> for name, field in fields.items():
    ...     print(name, field.dims, field.dtype)
    grid ('y', 'x') int16
    positions ('particle', 'axis') float64
    headings ('particle',) float64
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def grid(
        cls,
        shape: Sequence[int],
        description: str,
        dtype: DTypeLike = "int16",
        *,
        labels: bool = False,
    ) -> "Field":
        """Declare a lattice of integer symbols or of real values.

        Parameters
        ----------
        shape : tuple or list of int
            The 1 to 4 sides of the lattice, which must have 2 to 2^28 sites in all.
        description : str
            What a site holds. It is stored as the array's ``long_name``.
        dtype : data-type, default "int16"
            One of int8, int16, int32, float32 and float64. The field named ``"grid"`` must have an
            integer type.
        labels : bool, default False
            Whether the integers only name states, as in the Potts model. If so, correlations never
            treat them as amounts.

        Returns
        -------
        Field
            The lattice's field.

        Raises
        ------
        InputError
            If the shape or the data type is not supported.
        """
        if not _is_lattice_shape(shape):
            raise InputError(
                f"shape must be a tuple of 1 to {MAX_DIMENSIONS} sides, with 2 to 2^28 sites in "
                f"all; got {shape!r}"
            )
        dtype_name = np.dtype(dtype).name
        if dtype_name not in _GRID_DTYPES:
            raise InputError(
                f"a grid's dtype is one of {', '.join(_GRID_DTYPES)}; got {dtype_name}"
            )
        sides = tuple(map(int, shape))
        attrs: dict[str, Any] = {"long_name": str(description)}
        if labels:
            attrs["labels"] = 1
        return cls(LATTICE_DIMS[-len(sides) :], sides, dtype_name, attrs)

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
        """Declare the positions of any number of particles, with one row (x, y[, z]) for each.

        The field must be named ``"positions"``.

        Parameters
        ----------
        box : float or sequence of float, optional
            The side, or the sides, of a box with a corner at the origin, in the model's unit of
            length. Leave it out if the box varies between runs or in time. Each snapshot must then
            give its own, under the name ``"box"``.
        dimensions : {2, 3}, optional
            The number of coordinates. By default it is the number of sides in `box` if that is a
            sequence, and 2 otherwise.
        diameter : float, optional
            The particles' diameter in the same unit, for drawing them to scale.
        periodic : bool, default True
            Whether positions wrap around the edges of the box.
        most : int, optional
            An estimate of the largest number of particles. It sets the size of the stored chunks,
            and is not a limit. By default a chunk holds 65536 particles.

        Returns
        -------
        Field
            The field of the positions.

        Raises
        ------
        InputError
            If there are not 2 or 3 dimensions, or `box` is not a side or a sequence of sides.
        """
        if dimensions:
            ndim = dimensions
        elif box is not None and np.ndim(box) > 0:
            ndim = np.size(box)
        else:
            ndim = 2
        if ndim not in (2, 3):
            raise InputError(f"positions have 2 or 3 dimensions, got {ndim!r}")

        attrs: dict[str, Any] = {"long_name": "position"}
        if box is not None:
            lower_corner = box_bounds(box, ndim)[:, 0]
            if lower_corner.any() or np.ndim(box) > 1:
                raise InputError(f"the box is a side or the sides, from a corner at 0; got {box!r}")
            attrs["box"] = np.asarray(box, np.float64).tolist()
        if diameter is not None:
            attrs["diameter"] = float(diameter)
        if not periodic:
            attrs["periodic"] = [0] * ndim
        chunk_rows = _DEFAULT_PARTICLES_PER_CHUNK if most is None else max(int(most), 1) + 1
        return cls(("particle", "axis"), (chunk_rows, ndim), "float64", attrs)

    @classmethod
    def per_particle(cls, description: str, *, vector: bool = False) -> "Field":
        """Declare a real number or a vector for each particle, in the order of the positions.

        The model must also declare ``"positions"``. Give angles in radians.

        Parameters
        ----------
        description : str
            What the values are. It is stored as the array's ``long_name``.
        vector : bool, default False
            Whether each particle has a vector, with as many components as a position.

        Returns
        -------
        Field
            The field. Its shape is empty here, and is later taken from the positions.
        """
        dims = ("particle", "axis") if vector else ("particle",)
        return cls(dims, (), "float64", {"long_name": str(description)})


def _is_lattice_shape(shape: object) -> bool:
    return (
        isinstance(shape, tuple | list)
        and 1 <= len(shape) <= MAX_DIMENSIONS
        and all(isinstance(side, numbers.Integral) and int(side) > 0 for side in shape)
        and 2 <= math.prod(map(int, shape)) <= MAX_SITES
    )


def is_per_particle(field: Field) -> bool:
    """Return whether the field has one row per particle. The positions are such a field."""
    return field.dims[0] == "particle"


def fits_symbol_range(grid: Array, largest: int = MAX_SYMBOL) -> bool:
    """Return whether every value of a numeric grid lies within ±`largest`."""
    return max(int(grid.max()), -int(grid.min())) <= largest


def complete_fields(fields: Mapping[str, Field]) -> dict[str, Field]:
    """Check declared fields, which must include ``"grid"``, and fill in what they imply.

    - A per-particle field gets the chunk shape of the positions.
    - A lattice whose shape differs from the grid's gets dimension names of its own, because one
      dimension cannot have two sizes.
    - Positions without a fixed box get a ``"box"`` field.
    """
    grid = fields["grid"]
    positions = fields.get("positions")
    if grid.dtype not in _SYMBOL_DTYPES or is_per_particle(grid):
        raise InputError('"grid" is what CID is measured on, and must be a grid of whole numbers')

    completed = {}
    for name, field in fields.items():
        # Among per-particle fields, only Field.positions declares a shape.
        holds_positions = is_per_particle(field) and bool(field.shape)
        if (name == "positions") != holds_positions:
            raise InputError('the name "positions" is for Field.positions, and for nothing else')
        if is_per_particle(field):
            if positions is None:
                raise InputError(f'"{name}" belongs to particles, so declare "positions" too')
            field = dataclasses.replace(field, shape=positions.shape[: len(field.dims)])
        elif field.shape != grid.shape and field.dims[-1] == "x":
            field = dataclasses.replace(field, dims=tuple(f"{name}_{dim}" for dim in field.dims))
        completed[name] = field

    if positions is not None and "box" not in positions.attrs and "box" not in fields:
        completed["box"] = Field(("axis",), positions.shape[1:], "float64", {"long_name": "box"})
    return completed


def conform_arrays(arrays: Mapping[str, Any], fields: Mapping[str, Field]) -> dict[str, Array]:
    """Convert a snapshot's arrays to the data types of their fields.

    Raises a ValueError if an array has the wrong shape, if the conversion would change a symbol,
    or if the positions or the box are not finite.
    """
    particle_shape = np.shape(arrays.get("positions", ()))[:1]
    conformed = {}
    for name, field in fields.items():
        holds_symbols = field.dtype.startswith("int")
        array = as_lattice(arrays[name]) if holds_symbols else np.asarray(arrays[name], field.dtype)
        if name == "box" and array.ndim == 0:
            array = np.broadcast_to(array, field.shape)

        shape = particle_shape + field.shape[1:] if is_per_particle(field) else field.shape
        if array.shape != shape:
            raise ValueError(f'the snapshot\'s "{name}" has the shape {array.shape}, not {shape}')
        if holds_symbols:
            largest = np.iinfo(field.dtype).max
            is_text_or_object = array.dtype.kind in "OUST"
            if is_text_or_object or not fits_symbol_range(array, largest):
                raise ValueError(f'"{name}" must hold whole numbers within ±{largest}')
        elif name in ("positions", "box") and not np.isfinite(array).all():
            raise ValueError(f'the snapshot\'s "{name}" has values that are NaN or infinite')
        conformed[name] = array.astype(field.dtype, copy=False)
    return conformed
