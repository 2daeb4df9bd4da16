"""Parsing of the key ``film`` of a sweep, which asks for a film at each snapshot's time.

The table has two groups of keys. ``frames``, ``interval`` and ``reverse`` describe the film itself.
The others define its *view*, which is how the model's state becomes the symbols of one frame. They
mean the same as in a measurement.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from cidflow.core.axes import round_significant
from cidflow.core.errors import InputError
from cidflow.core.validation import validate_table
from cidflow.measure.temporal.rates import reversal_table
from cidflow.models.fields import LATTICE_DIMS, Field, is_per_particle
from cidflow.sources.model.film import FILM, Film
from cidflow.sweep.measurement_parsing import parse_measurement
from cidflow.sweep.measurements import Compression

_MAX_FILM_SITES = 2**27
"""The largest number of sites in all the frames of a film, which a worker holds in memory."""

_VIEW_KEYS = ("field", "bins", "sectors", "levels", "limits")


class _FilmTable(pydantic.BaseModel):
    """The keys of a film's table, apart from those of its view."""

    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)

    frames: int = pydantic.Field(ge=2)
    interval: pydantic.PositiveFloat = 1.0
    reverse: list[pydantic.NonNegativeInt] | None = None


def parse_film(table: Any, fields: Mapping[str, Field]) -> Film:
    """Validate a film's table for a model whose snapshots have `fields`, and return the film."""
    if not isinstance(table, Mapping):
        raise InputError("expected a table such as { frames = 1000, interval = 1 }")
    if FILM in fields:
        raise InputError(f'the model has a field "{FILM}" of its own')

    # NumPy values are converted to plain Python ones for pydantic.
    film_table = {
        key: np.asarray(value).tolist() for key, value in table.items() if key not in _VIEW_KEYS
    }
    options = validate_table(_FilmTable, film_table, _VIEW_KEYS)

    view = parse_measurement({key: table[key] for key in _VIEW_KEYS if key in table})
    assert isinstance(view, Compression)
    if reason := view.incompatibility(fields):
        raise InputError(reason)

    frame_dims, frame_shape = _frame_layout(view, fields)
    _check_film_size(options.frames, sites_per_frame=math.prod(frame_shape))
    reversal_table(options.reverse)  # Raises if the list is not a valid time reversal.

    interval = round_significant(options.interval)
    settings = {**options.model_dump(exclude_none=True), "interval": interval}
    attrs = {key: value for key, value in settings.items() if key != "frames"}
    field = Field(
        dims=("frame", *frame_dims),
        shape=(options.frames, *frame_shape),
        dtype="int16",
        attrs={"long_name": FILM, **attrs},
    )
    view_settings = {key: value for key, value in view.table().items() if key in _VIEW_KEYS}
    return Film(options.frames, interval, view, field, {**settings, **view_settings})


def _frame_layout(
    view: Compression, fields: Mapping[str, Field]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Return the names of the dimensions of one frame, and its shape."""
    if view.bins:
        # The frame differs in size from the model's grid, so it needs dimensions of its own.
        ndim = fields["positions"].shape[1]
        return tuple(f"{FILM}_{dim}" for dim in LATTICE_DIMS[-ndim:]), (view.bins,) * ndim
    field = fields[view.field or "grid"]
    if is_per_particle(field):
        field = fields["grid"]
    return field.dims, field.shape


def _check_film_size(frames: int, sites_per_frame: int) -> None:
    if frames * sites_per_frame > _MAX_FILM_SITES:
        raise InputError(
            f"{frames:,} frames of {sites_per_frame:,} sites are too many for a worker; "
            f"take {_MAX_FILM_SITES // sites_per_frame:,} at most, or a film at each of more times"
        )
