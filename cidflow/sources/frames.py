"""Frames that a program wrote, as the snapshots of a store."""

import json
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import error_context
from cidflow.models.fields import LARGEST_SYMBOL, MAX_SITES, Field, complete_fields, fits_store
from cidflow.readers.binning import Binning, values_of
from cidflow.readers.detection import format_named
from cidflow.readers.frames import Particles
from cidflow.readers.options import parse_options
from cidflow.readers.series import Quantized
from cidflow.store.format.model_entry import SnapshotSchema

_BIN_SIZE_TOLERANCE = 0.1


def read_options(given: Any) -> dict[str, Any]:
    """The checked table ``read``, as JSON would give it back."""
    with error_context("read"):
        if not isinstance(given, dict):
            raise InputError("expected a table of the options of measure, such as { bins = 64 }")
        options = parse_options(given)
        if options.format is not None:
            format_named(options.format)
        return options.model_dump(mode="json", exclude_defaults=True)


def grid_field(item: Quantized) -> Field:
    if item.grid.size > MAX_SITES:
        raise InputError("a store takes snapshots of 2^28 sites at most")
    labels = item.grid.dtype.kind in "USTO" or item.quantization.endswith(("species", "sectors"))
    field = Field.grid(item.grid.shape, "symbol", labels=labels)
    if isinstance(item.choice, Binning):
        field.attrs["bin_size"] = item.choice.size
    return field


def schema_of(item: Quantized, read: dict[str, Any], positions: bool) -> SnapshotSchema:
    """The form that this frame sets for all the others."""
    fields = {"grid": grid_field(item)}
    if positions and isinstance(item.choice, Binning) and isinstance(item.frame, Particles):
        ndim, count = item.choice.ndim, len(item.frame.positions)
        own = Field.positions(dimensions=ndim, most=max(2 * count, 1024))
        own.attrs["periodic"] = item.choice.fractions(item.frame, _ignore)[1].astype(int).tolist()
        edges = Field(("edge", "axis"), (ndim, ndim), "float64", {"long_name": "box"})
        fields |= {"positions": own, "box": edges}
        if read.get("values"):
            vector = values_of(item.frame).ndim > 1
            fields["values"] = Field.per_particle(", ".join(read["values"]), vector=vector)
    form = SnapshotSchema(
        complete_fields(fields), item.quantization, {**read, **item.choice.settled}
    )
    return SnapshotSchema.from_table(json.loads(json.dumps(form.to_table())))


def storable(grid: Array, code: Callable[[str], int]) -> Array:
    """Numbers that fit are stored as they are, and each symbol of text by its `code`."""
    if grid.dtype.kind in "USTO":
        names, indices = np.unique(grid.astype(str), return_inverse=True)
        if len(set(codes := list(map(code, names.tolist())))) < len(codes):
            raise InputError("there are too many different words for a store; write numbers")
        grid = np.array(codes)[indices]
    if not fits_store(grid):
        raise InputError(f"a store takes symbols within ±{LARGEST_SYMBOL}; give --levels")
    return grid


def _code(symbol: str) -> int:
    """The same on every worker: a character's own number, or else a negative one from a hash."""
    if len(symbol) == 1 and ord(symbol) <= LARGEST_SYMBOL:
        return ord(symbol)
    return -1 - zlib.crc32(symbol.encode()) % LARGEST_SYMBOL


def snapshot_arrays(item: Quantized, form: SnapshotSchema) -> dict[str, Array]:
    with error_context(item.place):
        shape = form.fields["grid"].shape
        if (item.grid.shape, item.quantization) != (shape, form.quantization):
            raise InputError(
                f"it has shape {item.grid.shape} and {item.quantization}, where the model's other "
                f"frames have {shape} and {form.quantization}; give it a label of its own"
            )
        arrays = {"grid": storable(item.grid, _code)}
    if "positions" not in form.fields:
        return arrays
    frame, binning = item.frame, item.choice
    assert isinstance(frame, Particles)
    assert isinstance(binning, Binning)
    box, ndim = binning.box(frame), binning.ndim
    arrays |= {"positions": _stored_positions(frame, binning), "box": box.edges}
    if "values" in form.fields:
        values = values_of(frame)
        arrays["values"] = (
            values if values.ndim == 1 else np.pad(values, [(0, 0), (0, 1)])[:, :ndim]
        )
    return arrays


def _stored_positions(frame: Particles, binning: Binning) -> Array:
    """The positions relative to the corner of the box.

    If a lattice's printed coordinates had to be corrected for binning, the corrected ones are
    stored. Without the file's origin and digits, a later measurement could not repeat that.
    """
    box = binning.box(frame)
    if frame.scaled:
        return binning.fractions(frame, _ignore)[0] @ box.edges
    positions = frame.positions[:, : binning.ndim] - box.origin
    if (fractions := binning.lattice_fractions(frame)) is None:
        return positions
    corrected = fractions @ box.edges
    return np.where(np.isclose(positions, corrected, rtol=1e-12, atol=0), positions, corrected)


def check_fit(item: Quantized, read: dict[str, Any], warn: Callable[[str], None]) -> None:
    """Warn where the bins that all of a model's frames share do not suit this one."""
    asked = read.get("bin_size")
    if asked and isinstance(item.choice, Binning) and isinstance(item.frame, Particles):
        sides = np.linalg.norm(item.choice.box(item.frame).edges, axis=1)
        size = float(np.prod(sides / item.choice.bins) ** (1 / len(sides)))
        if not math.isclose(size, asked, rel_tol=_BIN_SIZE_TOLERANCE):
            warn(
                f"some bins are {size:.2g} wide, not {asked:g}: every run has "
                f"{item.quantization}, and the boxes differ"
            )


def _ignore(message: str) -> None:
    """For what quantizing the frame has said already."""
