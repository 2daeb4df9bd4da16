"""A sweep's ``keep``, from its driver's start to its end."""

from collections.abc import Sequence

from cidflow.core.axes import Axes
from cidflow.core.jit import Array
from cidflow.progress.tally import format_count
from cidflow.store.format.points import blocks_to_mask, discarded_points, table_index
from cidflow.store.retention import as_kept, by_sweep, letting_go, superseded, surplus
from cidflow.store.writer import StoreWriter


class Thinning:
    def __init__(self, store: StoreWriter, keep: str | None) -> None:
        self._store, self._keep = store, keep
        self._labels: list[str] = []

    def begin(self, label: str, blocks: Sequence[Axes]) -> Array | None:
        """Decide on the snapshots of the blocks that are swept. Returns all that are let go."""
        store, model = self._store, self._store.manifest.models[label]
        done = store.results.done[table_index(store.manifest, label)]
        self._labels.append(label)
        store.update(label, model := as_kept(store.root, label, model, done, blocks, self._keep))
        return discarded_points(model) if model.let_go else None

    def end(self) -> None:
        """A run that has gone further has a new last snapshot."""
        store = self._store
        store.flush()  # The successors are recorded first.
        for label in self._labels if self._keep == "last" else ():
            model = store.manifest.models[label]
            going = superseded(model, store.results.done[table_index(store.manifest, label)])
            store.update(label, letting_go(model, going, by_sweep("last")))
        if self._keep is not None:
            store.tidy()

    def remarks(
        self, label: str, blocks: Sequence[Axes], variables: list[str], has_source: bool
    ) -> list[str]:
        manifest, results, remarks = self._store.manifest, self._store.results, []
        model, index = manifest.models[label], table_index(manifest, label)
        if number := surplus(model, results.done[index], blocks, self._keep):
            remarks.append(
                f'"{label}" has {format_count(number, "snapshot")} from before, and they '
                "stay; to delete "
                f"them, use `cidflow remove --keep {self._keep}`"
            )
        for name in variables if model.let_go else ():
            gone = (
                blocks_to_mask(model.axes, blocks) & discarded_points(model) & results.done[index]
            )
            if number := int((gone & results.lacking(index, [name])).sum()):
                way = "a sweep that asks for it would repeat their runs"
                way = "their runs are repeated" if has_source else way
                remarks.append(
                    f'{name} is wanted of {format_count(number, "snapshot")} of "{label}" '
                    "that were let "
                    f"go; {way if model.rebuildable else 'a program cannot make them again'}"
                )
        return remarks
