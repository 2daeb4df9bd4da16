"""Applying a sweep's ``keep`` to its store, at the start and at the end of a plan.

A plan is a whole sweep, or one round of a steered sweep. `Retention` makes the decisions. This
module commits them through the driver's `StoreWriter`, and words the warnings about them.
"""

from collections.abc import Sequence

from cidflow.core.axes import Axes
from cidflow.core.formatting import format_count
from cidflow.core.typing import Array
from cidflow.store.format.points import blocks_to_mask, table_index
from cidflow.store.retention import Keep
from cidflow.store.writer import StoreWriter


class RetentionApplier:
    """The effect of one sweep's ``keep`` on a store. `keep` is None if the sweep sets none."""

    def __init__(self, store: StoreWriter, keep: str | None) -> None:
        self._store = store
        self._keep = Keep.parse(keep)
        self._labels: list[str] = []

    def begin(self, label: str, blocks: Sequence[Axes]) -> Array | None:
        """Decide which snapshots to keep among the `blocks` of a model that are about to be swept.

        Return the mask, over the model's own axes, of all its discarded snapshots, or None if it
        has none. The store's next flush commits the decision.
        """
        store = self._store
        self._labels.append(label)
        retention = store.retention(label).before_sweep(store.root, label, blocks, self._keep)
        store.update(label, retention.model)
        return retention.discarded if retention.has_discarded else None

    def end(self) -> None:
        """Discard the snapshots that are no longer the last of their run, and delete the files."""
        store = self._store
        store.flush()  # A snapshot may be discarded only once its successor is recorded as done.
        if self._keep is None:
            return
        for label in self._labels:
            store.update(label, store.retention(label).after_sweep(self._keep).model)
        store.delete_discarded_snapshots()

    def warnings(
        self, label: str, blocks: Sequence[Axes], variables: list[str], has_source: bool
    ) -> list[str]:
        """Return warnings about snapshots that stay against ``keep``, or are needed but discarded.

        `variables` are the further measurements that are wanted in the `blocks`. `has_source` says
        whether the sweep can run the model, as opposed to only measuring its stored snapshots.
        """
        retention = self._store.retention(label)
        warnings = []
        surplus = int(retention.surplus(blocks, self._keep).sum())
        if surplus:
            warnings.append(
                f'"{label}" has {format_count(surplus, "snapshot")} from before, and they stay; '
                f"to delete them, use `cidflow remove --keep {self._keep}`"
            )
        if not retention.has_discarded:
            return warnings

        if not retention.model.rebuildable:
            consequence = "a program cannot make them again"
        elif has_source:
            consequence = "their runs are repeated"
        else:
            consequence = "a sweep that asks for it would repeat their runs"
        index = table_index(self._store.manifest, label)
        without_snapshot = blocks_to_mask(retention.model.axes, blocks) & retention.results_only
        for name in variables:
            count = int((without_snapshot & self._store.results.lacking(index, [name])).sum())
            if count:
                warnings.append(
                    f'{name} is wanted of {format_count(count, "snapshot")} of "{label}" that were '
                    f"let go; {consequence}"
                )
        return warnings
