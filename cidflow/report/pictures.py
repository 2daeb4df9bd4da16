"""A model's snapshots as small pictures, as many as a share of the page's size and time allows."""

import base64
import contextlib
import io
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from PIL import Image, ImageColor, ImageDraw

from cidflow.core.errors import CidflowError
from cidflow.core.jit import Array
from cidflow.plots.painting import paint
from cidflow.plots.snapshots import active_in, disks_of
from cidflow.plots.style import BLUE, VERMILION
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import discarded_points
from cidflow.store.snapshots import Snapshots

_SIDE, _DISKS_SIDE = 256, 448
_LARGEST_PLANE = 2048  # Of a larger one, a corner is shown.
_LEAST_TIMES = 6
_SECONDS_A_PICTURE, _SECONDS_A_SITE, _SECONDS_A_PARTICLE = 0.005, 4e-8, 3e-6


@dataclass
class Gallery:
    pictures: list[dict[str, Any]] = field(default_factory=list)
    stored: int = 0
    """The points, of any seed, that have a snapshot."""
    unread: int = 0
    seconds: float = 0.0
    """A forecast, so that the same store gives the same page."""
    size: int = 0


def gallery(
    root: StoreLocation,
    label: str,
    model: StoredModel,
    done: xr.DataArray,
    places: list[float],
    seconds: float,
    size: float,
) -> Gallery:
    """`done` is over the control, time and seed. Pictures are densest around the `places`."""
    axes, (control, *_) = model.axes, map(str, done.dims)
    kept = done.reindex(axes.named(control), fill_value=False).values & ~discarded_points(model)
    found = Gallery(stored=int(kept.any(axis=2).sum()))
    if not (found.stored and model.fields):
        return found
    snapshots = Snapshots.of(root, label, model)
    names = [name for name in ("grid", "positions", "box", "active") if name in model.fields]
    each = _SECONDS_A_PICTURE + _SECONDS_A_SITE * math.prod(model.fields["grid"].shape)
    each += _SECONDS_A_PARTICLE * (model.shape_of("positions")[0] if "positions" in names else 0)
    for c, t in _chosen(
        kept.any(axis=2),
        np.array(axes.controls),
        np.array(axes.times),
        places,
        max(1, int(seconds / each)),
    ):
        s = min(np.flatnonzero(kept[c, t]).tolist(), key=axes.seeds.__getitem__)
        point = {control: axes.controls[c], "time": axes.times[t], "seed": axes.seeds[s]}
        try:
            arrays = snapshots.decode(snapshots.read((c, t, s), names))
        except (CidflowError, OSError):  # A running sweep may have let it go just now.
            found.unread += 1
            continue
        variables = {n: (model.fields[n].dims, a, model.fields[n].attrs) for n, a in arrays.items()}
        frame = xr.Dataset(variables, point, {"kind": model.kind, **model.parameters})
        picture = _drawn(frame)
        picture.update(zip(("x", "time", "seed"), point.values(), strict=True))
        if found.size + len(picture["image"]) > size:
            break
        found.size, found.seconds = found.size + len(picture["image"]), found.seconds + each
        found.pictures.append(picture)
    return found


def _chosen(
    kept: Array, controls: Array, times: Array, places: list[float], most: int
) -> list[tuple[int, int]]:
    """The indices of some points. Any start of the list is spread over all the values."""
    order = [int(np.argsort(controls)[n]) for n in _coarse_to_fine(len(controls))]
    nearest = np.argsort(np.min(abs(controls - np.reshape(places or [np.inf], (-1, 1))), axis=0))
    order = [
        c for pair in zip(order, nearest.tolist() if places else order, strict=True) for c in pair
    ]
    values = [c for c in dict.fromkeys(order) if kept[c].any()]
    queues, room = [], most
    for c in values:
        own = sorted(np.flatnonzero(kept[c]).tolist(), key=times.__getitem__, reverse=True)
        queues.append([(c, own[n]) for n in _coarse_to_fine(len(own))])
        if (room := room - min(len(own), _LEAST_TIMES)) <= 0:
            break
    return [point for rank in itertools.zip_longest(*queues) for point in rank if point][:most]


def _coarse_to_fine(count: int) -> Iterator[int]:
    """
    >>> list(_coarse_to_fine(6))
    [0, 5, 2, 1, 3, 4]
    """
    yield from dict.fromkeys([0, count - 1])
    gaps = [(0, count - 1)]
    for low, high in gaps:
        if high - low > 1:
            yield (middle := (low + high) // 2)
            gaps += [(low, middle), (middle, high)]


def _drawn(frame: xr.Dataset) -> dict[str, Any]:
    active, key, note = None, dict[str, Any](), ""
    with contextlib.suppress(
        CidflowError, KeyError
    ):  # It may be of a model that has since changed.
        active = active_in(frame)
    if "positions" in frame:
        image, exact = _disks(frame, active), True
    else:
        corner = (
            (slice(_LARGEST_PLANE),) * frame["grid"].ndim
            if frame["grid"].ndim > 1
            else (slice(_SIDE**2),)
        )
        grid = frame["grid"][corner]
        colours, key, scale = paint(grid, None if active is None else active[corner])
        image = Image.fromarray((colours[::-1, :, :3] * 255).astype(np.uint8))
        if scale is not None:
            key = {
                f"{value:.3g}": scale.to_rgba(value)
                for value in np.linspace(scale.norm.vmin, scale.norm.vmax, 5)
            }
        shrink = -(-max(image.size) // _SIDE)
        notes = {
            "a part": grid.size < frame["grid"].size,
            "the first plane": grid.ndim > 2,
            "folded into rows": grid.ndim == 1,
            f"each pixel the mean of {shrink} × {shrink} sites": shrink > 1,
        }
        image, exact, note = (
            image.reduce(shrink),
            shrink == 1,
            ", ".join(n for n in notes if notes[n]),
        )
    if active is not None and active.any():
        key = {**key, "active": VERMILION}
    buffer = io.BytesIO()
    image.save(buffer, "webp", lossless=exact, quality=20 if exact else 60, method=1)
    return {
        "image": "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode(),
        "key": [[name, mpl.colors.to_hex(colour)] for name, colour in key.items()],
        "note": note,
        "exact": exact and "positions" not in frame,
    }


def _disks(frame: xr.Dataset, active: Array | None) -> Image.Image:
    """In three colours, as soft edges would take six times the room."""
    points, low, high, diameter = disks_of(frame)
    scale = _DISKS_SIDE / (high - low).max()
    width, height = np.maximum((high - low) * scale, 2).astype(int).tolist()
    image, radius = Image.new("P", (width, height)), max(diameter * scale / 2 - 0.5, 0.5)
    image.putpalette(
        [n for colour in ("white", BLUE, VERMILION) for n in ImageColor.getrgb(colour)]
    )
    draw, marks = ImageDraw.Draw(image), np.zeros(len(points), bool) if active is None else active
    for (x, y), mark in zip(((points - low) * scale).tolist(), marks.tolist(), strict=True):
        draw.ellipse((x - radius, height - y - radius, x + radius, height - y + radius), 1 + mark)
    return image.convert("RGB")
