"""The conversion of frames that were read from files into the snapshots of a store.

The sources that read files share these functions. A label's first frame sets its schema
(`schema_of`), and every frame is then converted to that schema's arrays (`snapshot_arrays`).
"""

import json
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.core.validation import error_context
from cidflow.models.fields import MAX_SITES, MAX_SYMBOL, Field, complete_fields, fits_symbol_range
from cidflow.readers.binning import Binning, particle_values
from cidflow.readers.detection import get_format
from cidflow.readers.frames import Particles
from cidflow.readers.options import parse_options
from cidflow.readers.series import QuantizedFrame
from cidflow.store.format.model_entry import SnapshotSchema

_BIN_SIZE_TOLERANCE = 0.1
"""The relative difference from the requested bin size beyond which the user is warned."""

_MIN_PARTICLE_CAPACITY = 1024
"""The field of positions is sized for twice the first frame's particles, and at least this many."""

_TEXT_DTYPE_KINDS = "USTO"
"""NumPy's kinds of dtype for strings, bytes and objects."""


def read_options(table: Any) -> dict[str, Any]:
    """Validate a sweep's table ``read``, and return its non-default options as JSON values."""
    with error_context("read"):
        if not isinstance(table, dict):
            raise InputError("expected a table of the options of measure, such as { bins = 64 }")
        options = parse_options(table)
        if options.format is not None:
            get_format(options.format)  # This raises for an unknown format.
        return options.model_dump(mode="json", exclude_defaults=True)


def grid_field(quantized: QuantizedFrame) -> Field:
    """Return the field that stores grids like this frame's."""
    grid, quantizer = quantized.grid, quantized.choice
    if grid.size > MAX_SITES:
        raise InputError("a store takes snapshots of 2^28 sites at most")
    labels = grid.dtype.kind in _TEXT_DTYPE_KINDS or quantizer.is_categorical
    field = Field.grid(grid.shape, "symbol", labels=labels)
    if isinstance(quantizer, Binning):
        field.attrs["bin_size"] = quantizer.size
    return field


def schema_of(
    quantized: QuantizedFrame, options: dict[str, Any], *, positions: bool
) -> SnapshotSchema:
    """Return the schema that this frame sets for all the frames of its label.

    `options` are those with which the frame was read. `positions` says whether the particles
    themselves are stored as well as the grid.
    """
    frame, quantizer = quantized.frame, quantized.choice
    fields = {"grid": grid_field(quantized)}
    if positions and isinstance(quantizer, Binning) and isinstance(frame, Particles):
        fields |= _particle_fields(frame, quantizer, options)
    schema = SnapshotSchema(
        complete_fields(fields), quantized.quantization, {**options, **quantizer.settled}
    )
    # The round trip through JSON makes the schema equal to itself as read back from a store.
    return SnapshotSchema.from_table(json.loads(json.dumps(schema.to_table())))


def snapshot_arrays(quantized: QuantizedFrame, schema: SnapshotSchema) -> dict[str, Array]:
    """Return a frame's array for each field. Raise an InputError if it does not fit the schema."""
    grid, quantization = quantized.grid, quantized.quantization
    with error_context(quantized.place):
        shape = schema.fields["grid"].shape
        if grid.shape != shape or quantization != schema.quantization:
            raise InputError(
                f"it has shape {grid.shape} and {quantization}, where the model's other "
                f"frames have {shape} and {schema.quantization}; give it a label of its own"
            )
        arrays = {"grid": to_storable_grid(grid, _stable_symbol_code)}
    if "positions" not in schema.fields:
        return arrays

    frame, binning = quantized.frame, quantized.choice
    assert isinstance(frame, Particles)
    assert isinstance(binning, Binning)
    arrays["positions"] = _stored_positions(frame, binning)
    arrays["box"] = binning.box(frame).edges
    if "values" in schema.fields:
        values = particle_values(frame)
        if values.ndim > 1:  # A vector is padded or cut to one component for each axis of the grid.
            values = np.pad(values, [(0, 0), (0, 1)])[:, : binning.ndim]
        arrays["values"] = values
    return arrays


def to_storable_grid(grid: Array, encode: Callable[[str], int]) -> Array:
    """Return a grid as numbers that a store can hold, or raise an InputError.

    Numbers stay as they are, and each symbol of text is replaced by the number that `encode` gives.
    """
    if grid.dtype.kind in _TEXT_DTYPE_KINDS:
        symbols, indices = np.unique(grid.astype(str), return_inverse=True)
        codes = [encode(symbol) for symbol in symbols.tolist()]
        if len(set(codes)) < len(codes):
            raise InputError("there are too many different words for a store; write numbers")
        grid = np.array(codes)[indices]
    if not fits_symbol_range(grid):
        raise InputError(f"a store takes symbols within ±{MAX_SYMBOL}; give --levels")
    return grid


def warn_if_bin_size_differs(
    quantized: QuantizedFrame, options: dict[str, Any], warn: Callable[[str], None]
) -> None:
    """Warn if this frame's bins are not of the size that the user's `options` request.

    All the frames of a label have the same number of bins, so their size follows the box.
    """
    frame, binning = quantized.frame, quantized.choice
    requested_size = options.get("bin_size")
    if not (requested_size and isinstance(binning, Binning) and isinstance(frame, Particles)):
        return
    sides = np.linalg.norm(binning.box(frame).edges, axis=1)
    size = float(np.prod(sides / binning.bins) ** (1 / len(sides)))
    if not math.isclose(size, requested_size, rel_tol=_BIN_SIZE_TOLERANCE):
        warn(
            f"some bins are {size:.2g} wide, not {requested_size:g}: every run has "
            f"{quantized.quantization}, and the boxes differ"
        )


def _particle_fields(
    frame: Particles, binning: Binning, options: dict[str, Any]
) -> dict[str, Field]:
    """Return the fields for the particles' positions, their box, and their values if any."""
    ndim = binning.ndim
    capacity = max(2 * len(frame.positions), _MIN_PARTICLE_CAPACITY)
    positions = Field.positions(dimensions=ndim, most=capacity)
    _, periodic = binning.fractions(frame, _ignore_warning)
    positions.attrs["periodic"] = periodic.astype(int).tolist()
    fields = {
        "positions": positions,
        "box": Field(("edge", "axis"), (ndim, ndim), "float64", {"long_name": "box"}),
    }
    if options.get("values"):
        is_vector = particle_values(frame).ndim > 1
        fields["values"] = Field.per_particle(", ".join(options["values"]), vector=is_vector)
    return fields


def _stored_positions(frame: Particles, binning: Binning) -> Array:
    """Return the positions relative to the corner of the box.

    If a lattice's printed coordinates had to be corrected for binning, the corrected ones are
    stored. Without the file's origin and digits, a later measurement could not repeat that.
    """
    box = binning.box(frame)
    if frame.scaled:
        fractions, _ = binning.fractions(frame, _ignore_warning)
        return fractions @ box.edges
    positions = frame.positions[:, : binning.ndim] - box.origin
    lattice_fractions = binning.lattice_fractions(frame)
    if lattice_fractions is None:
        return positions
    corrected = lattice_fractions @ box.edges
    return np.where(np.isclose(positions, corrected, rtol=1e-12, atol=0), positions, corrected)


def _stable_symbol_code(symbol: str) -> int:
    """Return a number for a symbol of text that is the same on every worker.

    It is the code point of a single character, and otherwise a negative number from a hash.
    """
    if len(symbol) == 1 and ord(symbol) <= MAX_SYMBOL:
        return ord(symbol)
    return -1 - zlib.crc32(symbol.encode()) % MAX_SYMBOL


def _ignore_warning(message: str) -> None:
    """Drop a warning that was already given when the frame was quantized."""
