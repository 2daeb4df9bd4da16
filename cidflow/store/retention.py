"""Whether the snapshot of a point is kept, discarded or lost.

- A snapshot is *discarded* if the manifest lists its point as absent on purpose.
- It is *kept* if its point is done and it is not discarded. Its files should then exist.
- It is *lost* if it is kept, and yet its files do not exist.

The manifest is written before a discarded snapshot is deleted or left unwritten, so a kill at any
moment cannot make a discarded snapshot look lost.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import assert_never

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.store.format.chunks import Index
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import DiscardReason, StoredModel
from cidflow.store.format.points import (
    blocks_to_mask,
    mask_to_blocks,
    requested_points_of_model,
    table_index,
)
from cidflow.store.run_files import RunFiles


class Keep(enum.StrEnum):
    """The choices for ``keep``: which snapshots of each run stay in the store.

    Where None is accepted in place of a choice, it means that the sweep does not set ``keep``.
    Such a sweep keeps all its new snapshots, but unlike `ALL` it rebuilds no discarded ones.
    """

    ALL = "all"
    LAST = "last"
    NONE = "none"

    @classmethod
    def parse(cls, value: str | None) -> "Keep | None":
        """Return the choice with this name, or None if `value` is None."""
        return None if value is None else cls(value)

    def select(self, points: Array, axes: Axes) -> Array:
        """Return those of the `points`, a mask over `axes`, whose snapshots this choice keeps."""
        if self is Keep.ALL:
            return points.copy()
        if self is Keep.NONE:
            return np.zeros_like(points)
        if self is Keep.LAST:
            times = np.where(points, np.array(axes.times)[:, None], -np.inf)
            return points & (times == times.max(axis=1, keepdims=True, initial=-np.inf))
        assert_never(self)


_REASON_FOR_CHOICE = {Keep.LAST: DiscardReason.KEEP_LAST, Keep.NONE: DiscardReason.KEEP_NONE}
"""The choices by which a sweep discards snapshots, with the reason that is recorded for each."""


def check_keep(keep: object) -> None:
    """Raise InputError unless `keep` is the name of a `Keep` choice."""
    choices = tuple(choice.value for choice in Keep)
    if not isinstance(keep, str) or keep not in choices:
        raise InputError(unknown_name_message("choice", keep, choices))


class Retention:
    """The state of one model's snapshots, and the decisions that change which of them are kept.

    Every mask is a boolean array over the model's own axes: control value, time and seed. A
    Retention never changes, and changes no file. A method that decides something returns another
    Retention, whose `model` is the entry to commit to the manifest.

    Parameters
    ----------
    model
        The model's entry in the manifest.
    done
        The mask of the points whose results are stored. It may be left out if only
        `has_discarded`, `discarded` and `discarded_by_reason` are used.
    """

    def __init__(self, model: StoredModel, done: Array | None = None) -> None:
        self.model = model
        self._done = done

    @classmethod
    def of(cls, manifest: Manifest, label: str, done_table: Array) -> "Retention":
        """Return the retention of one model, given the ``done`` table of the whole store."""
        return cls(manifest.models[label], done_table[table_index(manifest, label)])

    @property
    def done(self) -> Array:
        """The points whose results are stored."""
        assert self._done is not None, "this Retention was created without a mask of done points"
        return self._done

    @property
    def has_discarded(self) -> bool:
        """Whether the manifest lists any of the model's snapshots as discarded."""
        return bool(self.model.discarded)

    @functools.cached_property
    def discarded(self) -> Array:
        """The points whose snapshots are absent on purpose. They need not be done yet."""
        return self._discarded_for(*self.model.discarded)

    @functools.cached_property
    def discarded_by_reason(self) -> dict[DiscardReason, Array]:
        """The `discarded` points, divided by what discarded them."""
        return {
            reason: blocks_to_mask(self.model.axes, blocks)
            for reason, blocks in self.model.discarded.items()
        }

    @property
    def kept(self) -> Array:
        """The points that are done and whose snapshots should be on disk."""
        return self.done & ~self.discarded

    @property
    def results_only(self) -> Array:
        """The points that are done and whose snapshots are discarded, so may be deleted."""
        return self.done & self.discarded

    def lost(self, is_on_disk: Callable[[Index], bool]) -> Array:
        """Return the points that are kept, but for whose index `is_on_disk` returns false."""
        lost = np.zeros_like(self.done)
        for index in map(tuple, np.argwhere(self.kept).tolist()):
            if not is_on_disk(index):
                lost[index] = True
        return lost

    @property
    def kept_as_last(self) -> Array:
        """The points whose snapshots only ``keep = "last"`` has asked for.

        Such a snapshot is discarded once its run has a later one.
        """
        if self.model.kept_as_last is not None:
            return blocks_to_mask(self.model.axes, self.model.kept_as_last) & ~self.discarded
        # An earlier release did not record these points. The only snapshot of a thinned run was
        # most likely kept as its last. That guess is safe only if the snapshot can be rebuilt.
        if not self.model.rebuildable:
            return np.zeros_like(self.done)
        kept = self.kept
        has_one_snapshot = kept.sum(axis=1, keepdims=True) == 1
        was_thinned = self._discarded_for(DiscardReason.KEEP_LAST).any(axis=1, keepdims=True)
        return kept & has_one_snapshot & was_thinned

    @property
    def superseded(self) -> Array:
        """The points that were kept as the last of their run, and now have a stored successor."""
        stored = self.kept_as_last & self.done
        return stored & ~Keep.LAST.select(stored, self.model.axes)

    def surplus(self, blocks: Sequence[Axes], keep: Keep | None) -> Array:
        """Return the kept snapshots in `blocks` that a sweep with this `keep` would not have kept.

        An earlier sweep asked for them, so this sweep leaves them alone.
        """
        if keep is None or keep is Keep.ALL:
            return np.zeros_like(self.done)
        swept = blocks_to_mask(self.model.axes, blocks)
        surplus = swept & self.kept & ~keep.select(swept | self.done, self.model.axes)
        if keep is Keep.LAST:
            surplus &= ~self.kept_as_last
        return surplus

    def discard(self, points: Array, reason: DiscardReason) -> "Retention":
        """Discard the snapshots of `points`. Those that are discarded already keep their reason."""
        new_points = points & ~self.discarded
        if not new_points.any():
            return self
        blocks = mask_to_blocks(self.model.axes, new_points | self._discarded_for(reason))
        discarded = {**self.model.discarded, reason: blocks}
        return Retention(dataclasses.replace(self.model, discarded=discarded), self._done)

    def before_sweep(
        self, root: Path, label: str, blocks: Sequence[Axes], keep: Keep | None
    ) -> "Retention":
        """Apply the `keep` of a sweep that is about to compute the points in `blocks`.

        The choice decides the snapshots of the points that are not done. If it is set explicitly,
        it also restores the snapshots that it wants and that another sweep's ``keep`` discarded.
        Nothing that is already stored is discarded here. `root` and `label` locate the segments
        of a program's runs, which are read to see what can still be restored.
        """
        discards = keep in _REASON_FOR_CHOICE
        if not (self.has_discarded or self.model.kept_as_last or discards):
            return self
        axes = self.model.axes
        swept = blocks_to_mask(axes, blocks)
        wanted = swept & (keep or Keep.ALL).select(swept | self.kept, axes)

        restored = wanted & self._discarded_for(*_REASON_FOR_CHOICE.values())
        if keep is None or not self.model.rebuildable:
            restored &= ~self.done
        if not self.model.rebuildable:
            restored &= ~_passed_by_program(root, label, self.model, restored)

        kept_as_last = self.kept_as_last
        if keep is Keep.LAST:
            kept_as_last |= wanted & (~self.done | restored)
        elif keep is not Keep.NONE:  # This sweep wants all its snapshots for good.
            kept_as_last &= ~swept

        model = dataclasses.replace(
            self.model,
            kept_as_last=mask_to_blocks(axes, kept_as_last),
            discarded=self._discarded_blocks_without(restored),
        )
        retention = Retention(model, self.done)
        if keep is None or not discards:
            return retention
        return retention.discard(swept & ~wanted & ~self.done, _REASON_FOR_CHOICE[keep])

    def after_sweep(self, keep: Keep | None) -> "Retention":
        """Discard the `superseded` snapshots, if the sweep that has ended keeps only the last."""
        if keep is not Keep.LAST:
            return self
        return self.discard(self.superseded, DiscardReason.KEEP_LAST)

    def after_removal(self, keep: Keep) -> "Retention":
        """Discard the stored snapshots that ``cidflow remove --keep`` does not keep."""
        remaining = keep.select(self.kept, self.model.axes)
        return self.discard(self.done & ~remaining, DiscardReason.REMOVE)

    def _discarded_for(self, *reasons: DiscardReason) -> Array:
        """Return the points that were discarded for any of these reasons."""
        blocks = [block for reason in reasons for block in self.model.discarded.get(reason, ())]
        return blocks_to_mask(self.model.axes, blocks)

    def _discarded_blocks_without(self, points: Array) -> dict[DiscardReason, tuple[Axes, ...]]:
        """Return the manifest's list of discarded blocks, with these points taken out."""
        if not points.any():
            return self.model.discarded
        blocks = {}
        for reason, discarded in self.discarded_by_reason.items():
            remaining = discarded & ~points
            if remaining.any():
                blocks[reason] = mask_to_blocks(self.model.axes, remaining)
        return blocks


def why_no_snapshots(model: StoredModel, subject: str = "it") -> str | None:
    """Return a clause that says why a model has no snapshot to read, or None if it may have one.

    `subject` is the word for the model with which the clause begins.
    """
    if not model.fields:
        return f"{subject} has no snapshot yet"
    retention = Retention(model)
    if not retention.has_discarded:
        return None
    if (requested_points_of_model(model, model.axes) & ~retention.discarded).any():
        return None
    reasons = " and ".join(retention.discarded_by_reason)
    return f"{subject} has results only, as its snapshots were let go by {reasons}"


def _passed_by_program(root: Path, label: str, model: StoredModel, points: Array) -> Array:
    """Return the times that a program has already reached, in the runs that `points` touches."""
    axes = model.axes
    passed = np.zeros_like(points)
    for control, seed in np.argwhere(points.any(axis=1)).tolist():
        files = RunFiles.of(root, label, model, axes.controls[control], axes.seeds[seed])
        segments = files.segments.readable()
        if segments:
            passed[control, :, seed] = np.less_equal(axes.times, segments[-1].stop)
    return passed
