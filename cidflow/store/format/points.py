"""Conversions between the two forms of a set of points.

A *block* is an `Axes`: every combination of some control values, times and seeds. The manifest
lists sets of points as blocks. A *mask* is a boolean array over stored axes, which suits set
operations.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.typing import Array
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel


class AxisIndices(NamedTuple):
    """The positions of a block's values along each of three axes."""

    controls: list[int]
    times: list[int]
    seeds: list[int]


def axis_indices(stored: Axes, wanted: Axes) -> AxisIndices:
    """Return the position of each value of `wanted` on the `stored` axes."""
    return AxisIndices(
        controls=_positions(stored.controls, wanted.controls),
        times=_positions(stored.times, wanted.times),
        seeds=_positions(stored.seeds, wanted.seeds),
    )


def _positions(axis: Iterable[float], values: Iterable[float]) -> list[int]:
    position_of = {value: position for position, value in enumerate(axis)}
    return [position_of[value] for value in values]


def table_index(manifest: Manifest, label: str, axes: Axes | None = None) -> Any:
    """Return the NumPy index that selects a block of one model from a variable of the results.

    By default, the block is the whole of the model's own axes.
    """
    if axes is None:
        axes = manifest.models[label].axes
    return (manifest.row_of(label), *np.ix_(*axis_indices(manifest.axes, axes)))


def blocks_to_mask(axes: Axes, blocks: Iterable[Axes]) -> Array:
    """Return the mask over `axes` of the points that lie in any of the `blocks`."""
    points = np.zeros(axes.shape, bool)
    for block in blocks:
        points[np.ix_(*axis_indices(axes, block))] = True
    return points


def mask_to_blocks(axes: Axes, points: Array) -> tuple[Axes, ...]:
    """Return a small number of blocks that together hold exactly the `points`, a mask over `axes`.

    >>> mask_to_blocks(Axes((0.1, 0.2), (1, 5), (0,)), np.array([[[1], [0]], [[1], [0]]], bool))
    (Axes(controls=(0.1, 0.2), times=(1,), seeds=(0,)),)
    """
    # At each control value, group the seeds whose runs have the same times.
    seed_groups = defaultdict(list)
    for control, seed in np.argwhere(points.any(axis=1)).tolist():
        time_flags = points[control, :, seed].tobytes()
        seed_groups[time_flags, control].append(axes.seeds[seed])
    # Then group the control values that have the same times and the same seeds.
    control_groups = defaultdict(list)
    for (time_flags, control), seeds in seed_groups.items():
        control_groups[time_flags, tuple(seeds)].append(axes.controls[control])
    blocks = []
    for (time_flags, block_seeds), controls in control_groups.items():
        times = tuple(time for time, flag in zip(axes.times, time_flags, strict=True) if flag)
        blocks.append(Axes(tuple(controls), times, block_seeds))
    return tuple(blocks)


def requested_points(manifest: Manifest) -> Array:
    """Return the mask over the results of the points that sweeps have requested and not skipped."""
    requested = np.zeros(manifest.shape, bool)
    for row, model in enumerate(manifest.models.values()):
        requested[row] = requested_points_of_model(model, manifest.axes)
    return requested


def requested_points_of_model(model: StoredModel, axes: Axes) -> Array:
    """Return the mask over `axes` of one model's points that are requested and not skipped."""
    return blocks_to_mask(axes, model.requests) & ~blocks_to_mask(axes, model.skipped)
