"""Sets of points: as blocks of values, which the manifest lists, and as masks over stored axes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.jit import Array
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel


def axis_indices(stored: Axes, wanted: Axes) -> tuple[list[int], ...]:
    """Where each value of `wanted` lies on the `stored` axes."""
    pairs: Any = zip(vars(stored).values(), vars(wanted).values(), strict=True)
    return tuple(
        list(map({value: i for i, value in enumerate(axis)}.__getitem__, values))
        for axis, values in pairs
    )


def table_index(manifest: Manifest, label: str, axes: Axes | None = None) -> Any:
    """The index of a block of one model's points, by default all, in a table of results."""
    axes = manifest.models[label].axes if axes is None else axes
    return (list(manifest.models).index(label), *np.ix_(*axis_indices(manifest.axes, axes)))


def blocks_to_mask(axes: Axes, blocks: Iterable[Axes]) -> Array:
    points = np.zeros(axes.shape, bool)
    for some in blocks:
        points[np.ix_(*axis_indices(axes, some))] = True
    return points


def mask_to_blocks(axes: Axes, points: Array) -> tuple[Axes, ...]:
    """Few blocks that hold just these points.

    >>> mask_to_blocks(Axes((0.1, 0.2), (1, 5), (0,)), np.array([[[1], [0]], [[1], [0]]], bool))
    (Axes(controls=(0.1, 0.2), times=(1,), seeds=(0,)),)
    """
    seeds, controls = defaultdict(list), defaultdict(list)
    for c, s in np.argwhere(points.any(axis=1)).tolist():
        seeds[points[c, :, s].tobytes(), c].append(axes.seeds[s])
    for (flags, c), own in seeds.items():
        controls[flags, tuple(own)].append(axes.controls[c])
    return tuple(
        Axes(tuple(values), tuple(t for t, on in zip(axes.times, flags, strict=True) if on), own)
        for (flags, own), values in controls.items()
    )


def requested_points(manifest: Manifest) -> Array:
    """The points that any sweep has asked of the store, and has not skipped."""
    wanted = np.zeros(manifest.shape, bool)
    for row, model in enumerate(manifest.models.values()):
        wanted[row] = requested_points_of_model(model, manifest.axes)
    return wanted


def requested_points_of_model(model: StoredModel, axes: Axes) -> Array:
    return blocks_to_mask(axes, model.requests) & ~blocks_to_mask(axes, model.skipped)


def discarded_points(model: StoredModel) -> Array:
    """The points, on the model's own axes, whose snapshots are absent on purpose."""
    blocks = [block for blocks in model.discarded.values() for block in blocks]
    return blocks_to_mask(model.axes, blocks)
