"""A model's entry in the manifest."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, TimesByRun, blocks_to_runs, runs_to_blocks
from cidflow.models.fields import Field
from cidflow.store.format.code_record import CodeRecord


@dataclass(frozen=True)
class SnapshotSchema:
    """What the snapshots of a program or of files turn out to be, once one has been read."""

    fields: dict[str, Field]
    quantization: str
    options: dict[str, Any]
    """The options of reading, with nothing left to choose."""

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "SnapshotSchema":
        return cls(fields_from_table(table["fields"]), table["quantization"], table["options"])


@dataclass(frozen=True)
class StoredModel:
    """All that a reader needs to know of a model, which it therefore never has to import."""

    kind: str
    parameters: dict[str, Any]
    fields: dict[str, Field]
    """Empty until the `SnapshotSchema` is known."""
    observables: dict[str, str]
    time_unit: str
    settings: dict[str, Any] = field(default_factory=dict)
    """Like the parameters they may not change, but they are no coordinates."""
    rules: CodeRecord | None = None
    rebuildable: bool = True
    """Whether a lost snapshot can be made again."""
    form: SnapshotSchema | None = None
    particles: int = 0
    """The most in any snapshot so far. It is not counted for a model of format 1."""
    axes: Axes = field(default_factory=Axes)
    """The axes of the model's snapshots, in stored order."""
    requests: tuple[Axes, ...] = ()
    """The blocks of points that sweeps have asked for; together they may not fill the axes."""
    let_go: dict[str, tuple[Axes, ...]] = field(default_factory=dict)
    """The blocks of points whose snapshots are absent on purpose, by what let them go."""
    skipped: tuple[Axes, ...] = ()
    """The blocks of requested points that are not computed, as their runs were stopped early."""
    kept_as_last: tuple[Axes, ...] | None = ()
    """The points whose snapshots are kept only for as long as they are the last of their run.

    It is None in a store that was thinned by a release that did not record them.
    """
    is_format_1: bool = False
    """Whether it was created in format 1, whose conventions it keeps in a later format too.

    Each snapshot's particles then fill one chunk, and an observable that is NaN looks unmeasured.
    """

    def with_request(self, axes: Axes) -> "StoredModel":
        if any(request.covers(axes) for request in self.requests):
            return self
        kept = tuple(request for request in self.requests if not axes.covers(request))
        return dataclasses.replace(self, axes=self.axes.extended(axes), requests=(*kept, axes))

    def with_runs(self, added: TimesByRun, withdrawn: TimesByRun) -> "StoredModel":
        runs = blocks_to_runs(self.requests)
        for run, times in withdrawn.items():
            runs.get(run, set()).difference_update(times)
        for run, times in added.items():
            runs.setdefault(run, set()).update(times)
        seen = Axes(
            tuple(sorted({value for value, _ in runs})),
            tuple(sorted(set().union(*runs.values()))),
            tuple(sorted({seed for _, seed in runs})),
        )
        return dataclasses.replace(
            self, axes=self.axes.extended(seen), requests=runs_to_blocks(runs)
        )

    def with_form(self, form: SnapshotSchema) -> "StoredModel":
        return dataclasses.replace(self, fields=form.fields, form=form)

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Of a field in a stack of snapshots, where particles are padded to the most."""
        form = self.fields[name]
        if form.dims[0] != "particle" or self.is_format_1:
            return form.shape
        return (max(self.particles, 1), *form.shape[1:])

    def to_table(self, control: str) -> dict[str, Any]:
        """All but the kind, the parameters and the axes, which the manifest's ``sweep`` has."""
        table = dataclasses.asdict(
            dataclasses.replace(self, requests=(), let_go={}, skipped=(), kept_as_last=())
        )
        for key in ("kind", "parameters", "axes", "let_go", "skipped", "kept_as_last"):
            del table[key]
        if table.pop("is_format_1"):  # On disk, the lack of a count marks such a model.
            table["particles"] = None
        if self.rules:
            del table["rules"]["unlike_stored"]
        for why, blocks in self.let_go.items():
            table.setdefault("let_go", {})[why] = [some.named(control) for some in blocks]
        if self.skipped:
            table["skipped"] = [some.named(control) for some in self.skipped]
        if self.kept_as_last or (self.let_go and self.kept_as_last is not None):
            table["kept_as_last"] = [some.named(control) for some in self.kept_as_last]
        return {**table, "requests": [request.named(control) for request in self.requests]}

    @classmethod
    def from_tables(
        cls, sweep: dict[str, Any], table: dict[str, Any], control: str
    ) -> "StoredModel":
        last = table.get("kept_as_last", None if table.get("let_go") else ())
        return cls(
            sweep["kind"],
            {k: value for k, value in sweep.items() if k not in ("kind", control, "time", "seed")},
            fields_from_table(table["fields"]),
            table["observables"],
            table["time_unit"],
            table.get("settings", {}),
            CodeRecord(**table["rules"]) if table.get("rules") else None,
            table.get("rebuildable", True),
            SnapshotSchema.from_table(table["form"]) if table.get("form") else None,
            table.get("particles") or 0,
            Axes.from_named(sweep, control),
            tuple(Axes.from_named(request, control) for request in table["requests"]),
            {
                why: tuple(Axes.from_named(some, control) for some in blocks)
                for why, blocks in table.get("let_go", {}).items()
            },
            tuple(Axes.from_named(some, control) for some in table.get("skipped", ())),
            None if last is None else tuple(Axes.from_named(some, control) for some in last),
            is_format_1=table.get("particles") is None,
        )


REMOVED_MODEL = StoredModel("removed", {}, {}, {}, "")
"""What is left of a model that was removed. It holds the row, so that no other's chunks move."""


def fields_from_table(table: dict[str, Any]) -> dict[str, Field]:
    """Read the fields of a store that may come from anyone. Raises ValueError for unsafe ones."""
    fields = {}
    for name, form in table.items():
        check_stored_name(name)
        # Decoding bytes into an array of Python objects would make pointers of them.
        if np.dtype(form["dtype"]).kind not in "biuf":
            raise ValueError(f"the field {name!r} has the type {form['dtype']!r}")
        if not all(isinstance(side, int) and side >= 0 for side in form["shape"]):
            raise ValueError(f"the field {name!r} has the shape {form['shape']!r}")
        fields[name] = Field(
            tuple(form["dims"]), tuple(form["shape"]), form["dtype"], form["attrs"]
        )
    return fields


def check_stored_name(name: str) -> None:
    """Raise ValueError unless a name that was read from a store can name a folder inside it."""
    if not name or name.startswith(".") or name == "zarr.json" or set(name) & set("/\\\0"):
        raise ValueError(f"{name!r} cannot name a folder")
