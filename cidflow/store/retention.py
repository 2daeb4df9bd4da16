"""Which snapshots stay, and which are let go.

The manifest lists the points whose snapshots are absent on purpose, and why. It is written before
any of them is deleted or passed over, so no kill can make one look lost.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.store.format.chunks import Index, index_of
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.layout import snapshot_folder
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import (
    blocks_to_mask,
    discarded_points,
    mask_to_blocks,
    requested_points_of_model,
)
from cidflow.store.run_files import RunFiles

CHOICES = ("all", "last", "none")
_SWEEP_REASONS = {"last": 'keep = "last"', "none": 'keep = "none"'}
"""The keys under which the manifest lists the snapshots that a sweep has discarded."""


def check_keep(keep: object) -> None:
    if not isinstance(keep, str) or keep not in CHOICES:
        raise InputError(unknown_name_message("choice", keep, CHOICES))


def staying(points: Array, axes: Axes, keep: str) -> Array:
    """Those of the `points` whose snapshots stay."""
    if keep != "last":
        return points & (keep == "all")
    times = np.where(points, np.array(axes.times)[:, None], -np.inf)
    return points & (times == times.max(axis=1, keepdims=True, initial=-np.inf))


def letting_go(model: StoredModel, points: Array, why: str) -> StoredModel:
    if not (points := points & ~discarded_points(model)).any():
        return model
    points |= blocks_to_mask(model.axes, model.let_go.get(why, ()))
    return dataclasses.replace(
        model, let_go={**model.let_go, why: mask_to_blocks(model.axes, points)}
    )


def as_kept(
    root: Path,
    label: str,
    model: StoredModel,
    done: Array,
    blocks: Sequence[Axes],
    keep: str | None,
) -> StoredModel:
    """The model's entry once a sweep of these `blocks` has said what to `keep`, if it says.

    That decides the points that are not done. If it says so, it also takes back what another
    sweep's `keep` let go.
    """
    if not (model.let_go or model.kept_as_last or keep in ("last", "none")):
        return model
    asked = blocks_to_mask(model.axes, blocks)
    stay = staying(asked | (done & ~discarded_points(model)), model.axes, keep or "all")
    own = [some for why in _SWEEP_REASONS.values() for some in model.let_go.get(why, ())]
    back = asked & stay & blocks_to_mask(model.axes, own)
    if keep is None or not model.rebuildable:
        back &= ~done
    if not model.rebuildable:
        back &= ~_passed(root, label, model, back)
    provisional = kept_as_last(model, done)
    if keep == "last":
        provisional |= asked & stay & (~done | back)
    elif keep != "none":
        provisional &= ~asked
    model = dataclasses.replace(model, kept_as_last=mask_to_blocks(model.axes, provisional))
    if back.any():
        left = {why: blocks_to_mask(model.axes, some) & ~back for why, some in model.let_go.items()}
        reasons = {
            why: mask_to_blocks(model.axes, some) for why, some in left.items() if some.any()
        }
        model = dataclasses.replace(model, let_go=reasons)
    if keep in (None, "all"):
        return model
    return letting_go(model, asked & ~stay & ~done, by_sweep(str(keep)))


def by_sweep(keep: str) -> str:
    return _SWEEP_REASONS[keep]


def kept_as_last(model: StoredModel, done: Array) -> Array:
    """The points whose snapshots only ``keep = "last"`` has asked for."""
    if model.kept_as_last is not None:
        return blocks_to_mask(model.axes, model.kept_as_last) & ~discarded_points(model)
    # An earlier release left no record. A thinned run's only snapshot was most likely kept as its
    # last, which is enough to go by only if the snapshot can be made again.
    stored = done & ~discarded_points(model)
    thinned = blocks_to_mask(model.axes, model.let_go.get(by_sweep("last"), ()))
    is_only = stored.sum(axis=1, keepdims=True) == 1
    return stored & is_only & thinned.any(axis=1, keepdims=True) & model.rebuildable


def superseded(model: StoredModel, done: Array) -> Array:
    """The snapshots that were kept as the last of their run, and now have a stored successor."""
    stored = kept_as_last(model, done) & done
    return stored & ~staying(stored, model.axes, "last")


def surplus(model: StoredModel, done: Array, blocks: Sequence[Axes], keep: str | None) -> int:
    """How many stored snapshots a sweep would not have kept, and yet leaves alone."""
    if keep not in ("last", "none"):
        return 0
    asked = blocks_to_mask(model.axes, blocks)
    held = asked & done & ~discarded_points(model) & ~staying(asked | done, model.axes, keep)
    return int((held & ~kept_as_last(model, done) if keep == "last" else held).sum())


def why_no_snapshots(model: StoredModel) -> str | None:
    if not model.fields:
        return "it has no snapshot yet"
    if (
        model.let_go
        and not (requested_points_of_model(model, model.axes) & ~discarded_points(model)).any()
    ):
        return f"it has results only, as its snapshots were let go by {' and '.join(model.let_go)}"
    return None


def snapshot_files(root: Path, label: str) -> Iterator[tuple[Path, Index]]:
    """Each chunk of a model's snapshots, with the index of its point."""
    for path in Inventory().add_snapshots(snapshot_folder(root, label)).files:
        if len(index := index_of(path.name)) > 3:  # A coordinate has one.
            yield path, index[:3]


def files_at(root: Path, label: str, points: Array) -> list[Path]:
    """The chunks of the snapshots at these points."""
    files = snapshot_files(root, label) if points.any() else ()
    return [path for path, index in files if is_within(index, points.shape) and points[index]]


def is_within(index: Index, shape: Sequence[int]) -> bool:
    return all(i < length for i, length in zip(index, shape, strict=True))


def _passed(root: Path, label: str, model: StoredModel, points: Array) -> Array:
    """The times that a program has gone beyond, in the runs of these points."""
    axes, passed = model.axes, np.zeros_like(points)
    for c, s in np.argwhere(points.any(axis=1)).tolist():
        if legs := RunFiles.of(root, label, model, axes.controls[c], axes.seeds[s]).legs.readable():
            passed[c, :, s] = np.less_equal(axes.times, legs[-1].stop)
    return passed
