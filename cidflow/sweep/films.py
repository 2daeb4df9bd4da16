"""The key ``film`` of a sweep."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from cidflow.core.axes import round_significant
from cidflow.core.errors import InputError
from cidflow.core.validation import validate_table
from cidflow.measure.temporal.rates import reversal
from cidflow.models.fields import LATTICE_DIMS, Field, is_per_particle
from cidflow.sources.model.film import FILM, Film
from cidflow.sweep.measurements import Compression, parse_measurement

MOST_SITES = 2**27
"""In all the frames of one film, which a worker holds in memory."""

_VIEW = ("field", "bins", "sectors", "levels", "limits")


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)

    frames: int = pydantic.Field(ge=2)
    interval: pydantic.PositiveFloat = 1.0
    reverse: list[pydantic.NonNegativeInt] | None = None


def parse_film(table: Any, fields: Mapping[str, Field]) -> Film:
    """For a model whose snapshots have these fields."""
    if not isinstance(table, Mapping):
        raise InputError("expected a table such as { frames = 1000, interval = 1 }")
    if FILM in fields:
        raise InputError(f'the model has a field "{FILM}" of its own')
    own = {key: np.asarray(value).tolist() for key, value in table.items() if key not in _VIEW}
    given, seen = (
        validate_table(_Table, own, _VIEW),
        {key: table[key] for key in _VIEW if key in table},
    )
    view = parse_measurement(seen)
    assert isinstance(view, Compression)
    if why := view.objection(fields):
        raise InputError(why)
    shown = fields[view.field or "grid"]
    shown = fields["grid"] if is_per_particle(shown) else shown
    dims, shape = shown.dims, shown.shape
    if view.bins:
        shape = (view.bins,) * fields["positions"].shape[1]
        dims = tuple(f"{FILM}_{dim}" for dim in LATTICE_DIMS[-len(shape) :])
    if given.frames * math.prod(shape) > MOST_SITES:
        raise InputError(
            f"{given.frames:,} frames of {math.prod(shape):,} sites are too many for a worker; "
            f"take {MOST_SITES // math.prod(shape):,} at most, or a film at each of more times"
        )
    reversal(given.reverse)
    settings = {
        **given.model_dump(exclude_none=True),
        "interval": round_significant(given.interval),
    }
    attrs = {"long_name": FILM, **{k: v for k, v in settings.items() if k != "frames"}}
    field = Field(("frame", *dims), (given.frames, *shape), "int16", attrs)
    keys = {key: value for key, value in view.table().items() if key in _VIEW}
    return Film(given.frames, settings["interval"], view, field, {**settings, **keys})
