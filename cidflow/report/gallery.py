"""Choosing which snapshots of a model the report shows, within a budget of time and page size."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from cidflow.core.errors import CidflowError
from cidflow.core.typing import Array
from cidflow.report.thumbnails import Thumbnail, draw_thumbnail
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.retention import Retention
from cidflow.store.snapshots import Snapshots

_DRAWN_FIELDS = ("grid", "positions", "box", "active")
# A control value is shown at this many times, where it has them, before another value is added.
_MIN_TIMES_PER_VALUE = 6
# The time to draw a picture is forecast and not measured, so that a store always gives one page.
_SECONDS_PER_PICTURE = 0.005
_SECONDS_PER_SITE = 4e-8
_SECONDS_PER_PARTICLE = 3e-6


class Picture(Thumbnail):
    """A thumbnail with the control value `x`, time and seed of its snapshot, for ``page.js``."""

    x: float
    time: float
    seed: int


class Budget(NamedTuple):
    """How much drawing time, and how many bytes of the page, some pictures may take."""

    seconds: float
    size: float


@dataclass
class Gallery:
    """The pictures of one model, and what they cost."""

    pictures: list[Picture] = field(default_factory=list)
    available: int = 0
    """The number of pairs of a control value and a time that have a snapshot, of any seed."""
    unreadable: int = 0
    """The number of chosen snapshots that could not be read."""
    seconds: float = 0.0
    """The forecast time to draw the pictures."""
    size: int = 0
    """The bytes that the pictures add to the page."""


def build_gallery(
    location: StoreLocation,
    label: str,
    model: StoredModel,
    *,
    done: xr.DataArray,
    focus: Sequence[float],
    budget: Budget,
) -> Gallery:
    """Draw as many of a model's snapshots as `budget` allows, each for its lowest stored seed.

    `done` marks the finished snapshots over (control, time, seed). The pictures are densest around
    the control values in `focus`.
    """
    axes = model.axes
    control = str(done.dims[0])
    is_kept = (
        done.reindex(axes.named(control), fill_value=False).values & ~Retention(model).discarded
    )
    is_available = is_kept.any(axis=2)
    gallery = Gallery(available=int(is_available.sum()))
    if not (gallery.available and model.fields):
        return gallery

    snapshots = Snapshots.of(location, label, model)
    field_names = [name for name in _DRAWN_FIELDS if name in model.fields]
    seconds_each = _forecast_seconds(model)
    points = _choose_points(
        is_available,
        controls=np.array(axes.controls),
        times=np.array(axes.times),
        focus=focus,
        max_count=max(1, int(budget.seconds / seconds_each)),
    )
    for control_index, time_index in points:
        seed_indices = np.flatnonzero(is_kept[control_index, time_index]).tolist()
        seed_index = min(seed_indices, key=lambda index: axes.seeds[index])
        try:
            stored = snapshots.read((control_index, time_index, seed_index), field_names)
            arrays = snapshots.decode(stored)
        except (CidflowError, OSError):  # A running sweep may have just discarded the snapshot.
            gallery.unreadable += 1
            continue
        value = axes.controls[control_index]
        time = axes.times[time_index]
        seed = axes.seeds[seed_index]
        snapshot = xr.Dataset(
            {
                name: (model.fields[name].dims, array, model.fields[name].attrs)
                for name, array in arrays.items()
            },
            coords={control: value, "time": time, "seed": seed},
            attrs={"kind": model.kind, **model.parameters},
        )
        picture: Picture = {**draw_thumbnail(snapshot), "x": value, "time": time, "seed": seed}
        if gallery.size + len(picture["image"]) > budget.size:
            break
        gallery.pictures.append(picture)
        gallery.size += len(picture["image"])
        gallery.seconds += seconds_each
    return gallery


def _forecast_seconds(model: StoredModel) -> float:
    """Return the expected time to read and draw one snapshot."""
    seconds = _SECONDS_PER_PICTURE + _SECONDS_PER_SITE * math.prod(model.fields["grid"].shape)
    if "positions" in model.fields:
        seconds += _SECONDS_PER_PARTICLE * model.shape_of("positions")[0]
    return seconds


def _choose_points(
    is_available: Array, *, controls: Array, times: Array, focus: Sequence[float], max_count: int
) -> list[tuple[int, int]]:
    """Return up to `max_count` pairs of a control index and a time index, the most wanted first.

    The chosen control values take turns, each starting with its last time. The list therefore stays
    spread over those values wherever the size budget cuts it short.
    """
    queues = []
    remaining = max_count
    for control_index in _rank_controls(controls, focus):
        time_indices = np.flatnonzero(is_available[control_index]).tolist()
        if not time_indices:
            continue
        time_indices.sort(key=lambda index: times[index], reverse=True)
        queues.append(
            [(control_index, time_indices[rank]) for rank in _coarse_to_fine(len(time_indices))]
        )
        remaining -= min(len(time_indices), _MIN_TIMES_PER_VALUE)
        if remaining <= 0:
            break
    turns = itertools.zip_longest(*queues)
    return [point for turn in turns for point in turn if point is not None][:max_count]


def _rank_controls(controls: Array, focus: Sequence[float]) -> list[int]:
    """Order the indices of `controls`, alternating between even cover and nearness to `focus`."""
    ascending = np.argsort(controls).tolist()
    by_cover = [ascending[rank] for rank in _coarse_to_fine(len(controls))]
    if not focus:
        return by_cover
    distances = abs(controls - np.reshape(focus, (-1, 1))).min(axis=0)
    by_nearness = np.argsort(distances).tolist()
    alternating = itertools.chain.from_iterable(zip(by_cover, by_nearness, strict=True))
    return list(dict.fromkeys(alternating))


def _coarse_to_fine(count: int) -> Iterator[int]:
    """Yield the indices below `count`: first the two ends, and then by repeated bisection.

    >>> list(_coarse_to_fine(6))
    [0, 5, 2, 1, 3, 4]
    """
    yield 0
    if count > 1:
        yield count - 1
    gaps = collections.deque([(0, count - 1)])
    while gaps:
        low, high = gaps.popleft()
        if high - low > 1:
            middle = (low + high) // 2
            yield middle
            gaps.extend([(low, middle), (middle, high)])
