"""A model's entry in the manifest, and its conversion to and from the stored JSON tables.

The keys of the tables, and their order, are part of the store's format. They are spelled out in
``to_table`` and ``from_table``, so the attributes of these classes can be renamed freely.
"""

import dataclasses
import enum
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, TimesByRun, blocks_to_runs, runs_to_blocks
from cidflow.models.fields import Field
from cidflow.store.format.code_record import CodeRecord


class DiscardReason(enum.StrEnum):
    """What discarded a snapshot. The values are the keys on disk, and appear in messages."""

    KEEP_LAST = 'keep = "last"'
    KEEP_NONE = 'keep = "none"'
    REMOVE = "cidflow remove"
    PACK = "cidflow pack --no-snapshots"

    @classmethod
    def _missing_(cls, value: object) -> "DiscardReason | None":
        """Carry along a reason that a later release has added, so that its store stays readable."""
        if not isinstance(value, str):
            return None
        reason = str.__new__(cls, value)
        reason._name_ = "UNKNOWN"
        reason._value_ = value
        return reason


@dataclass(frozen=True)
class SnapshotSchema:
    """The structure of the snapshots of a program or of files, learned by reading the first one."""

    fields: dict[str, Field]
    quantization: str
    """A description of how the input became a grid of symbols."""
    options: dict[str, Any]
    """The options for reading, with every automatic choice resolved."""

    def to_table(self) -> dict[str, Any]:
        """Return the JSON table that is stored."""
        return {
            "fields": _fields_to_table(self.fields),
            "quantization": self.quantization,
            "options": self.options,
        }

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "SnapshotSchema":
        """Read a table that `to_table` wrote."""
        return cls(
            fields=_fields_from_table(table["fields"]),
            quantization=table["quantization"],
            options=table["options"],
        )


@dataclass(frozen=True)
class StoredModel:
    """Everything that a store records about a model, so that a reader never has to import it."""

    kind: str
    parameters: dict[str, Any]
    fields: dict[str, Field]
    """The arrays of a snapshot. For a program or files, it is empty until the schema is known."""
    observables: dict[str, str]
    """The description of each observable, by name."""
    time_unit: str
    settings: dict[str, Any] = field(default_factory=dict)
    """Values that may not change, like the parameters, but that do not become coordinates."""
    code_record: CodeRecord | None = None
    """The fingerprint of the user's model or program."""
    rebuildable: bool = True
    """Whether a lost snapshot can be made again. That of a program cannot."""
    schema: SnapshotSchema | None = None
    """The schema of a program or of files, once it is known."""
    particles: int = 0
    """The largest number of particles in any snapshot so far. Format 1 does not count them."""
    axes: Axes = field(default_factory=Axes)
    """The axes of the model's snapshots, in stored order."""
    requests: tuple[Axes, ...] = ()
    """The blocks of points that sweeps have asked for. Together they need not fill the axes."""
    discarded: dict[DiscardReason, tuple[Axes, ...]] = field(default_factory=dict)
    """The blocks of points whose snapshots are absent on purpose. Use `Retention` to query them."""
    skipped: tuple[Axes, ...] = ()
    """The blocks of requested points that are not computed, as their runs were stopped early."""
    kept_as_last: tuple[Axes, ...] | None = ()
    """The blocks of points whose snapshots are kept only while they are the last of their run.

    It is None in a store that was thinned by a release that did not record them.
    """
    is_format_1: bool = False
    """Whether the model was created in format 1, whose conventions it keeps in a later format too.

    Each snapshot's particles then fill one chunk, and an observable that is NaN looks unmeasured.
    """

    def with_request(self, axes: Axes) -> "StoredModel":
        """Return this entry with a block of points requested, and its axes extended to fit."""
        if any(request.covers(axes) for request in self.requests):
            return self
        others = tuple(request for request in self.requests if not axes.covers(request))
        return dataclasses.replace(self, axes=self.axes.extended(axes), requests=(*others, axes))

    def with_runs(self, added: TimesByRun, withdrawn: TimesByRun) -> "StoredModel":
        """Return this entry with some points added to its requests, and others withdrawn.

        The axes are extended to fit. They never shrink.
        """
        runs = blocks_to_runs(self.requests)
        for run, times in withdrawn.items():
            runs.get(run, set()).difference_update(times)
        for run, times in added.items():
            runs.setdefault(run, set()).update(times)
        needed_axes = Axes(
            controls=tuple(sorted({value for value, _ in runs})),
            times=tuple(sorted(set().union(*runs.values()))),
            seeds=tuple(sorted({seed for _, seed in runs})),
        )
        return dataclasses.replace(
            self, axes=self.axes.extended(needed_axes), requests=runs_to_blocks(runs)
        )

    def with_schema(self, schema: SnapshotSchema) -> "StoredModel":
        """Return this entry with a schema, and with the fields that the schema gives."""
        return dataclasses.replace(self, fields=schema.fields, schema=schema)

    def without_point_lists(self) -> "StoredModel":
        """Return this entry without its lists of points, which no file but the manifest shows."""
        return dataclasses.replace(self, requests=(), discarded={}, skipped=(), kept_as_last=())

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Return the shape of a field in a stack, where particles are padded to the most."""
        snapshot_field = self.fields[name]
        if snapshot_field.dims[0] != "particle" or self.is_format_1:
            return snapshot_field.shape
        return (max(self.particles, 1), *snapshot_field.shape[1:])

    def to_sweep_table(self, control: str) -> dict[str, Any]:
        """Return the model's table under the manifest's ``sweep``: kind, parameters and axes."""
        return {"kind": self.kind, **self.parameters, **self.axes.named(control)}

    def to_layout_table(self, control: str) -> dict[str, Any]:
        """Return the model's table under the manifest's ``layout``, which has everything else."""
        table: dict[str, Any] = {
            "fields": _fields_to_table(self.fields),
            "observables": self.observables,
            "time_unit": self.time_unit,
            "settings": self.settings,
            "rules": self.code_record.to_table() if self.code_record else None,
            "rebuildable": self.rebuildable,
            "form": self.schema.to_table() if self.schema else None,
            # On disk, the lack of a count marks a model of format 1.
            "particles": None if self.is_format_1 else self.particles,
            "requests": _blocks_to_tables(self.requests, control),
        }
        if self.discarded:
            table["let_go"] = {
                reason.value: _blocks_to_tables(blocks, control)
                for reason, blocks in self.discarded.items()
            }
        if self.skipped:
            table["skipped"] = _blocks_to_tables(self.skipped, control)
        # Beside "let_go" even an empty list is written, as a missing one means "not recorded".
        if self.kept_as_last is not None and (self.kept_as_last or self.discarded):
            table["kept_as_last"] = _blocks_to_tables(self.kept_as_last, control)
        return table

    @classmethod
    def from_tables(
        cls, sweep: dict[str, Any], layout: dict[str, Any], control: str
    ) -> "StoredModel":
        """Read the tables of `to_sweep_table` and `to_layout_table`, or those of format 1."""
        not_parameters = ("kind", control, "time", "seed")
        discarded = {
            DiscardReason(reason): _blocks_from_tables(tables, control)
            for reason, tables in layout.get("let_go", {}).items()
        }
        last_tables = layout.get("kept_as_last", None if discarded else ())
        return cls(
            kind=sweep["kind"],
            parameters={key: value for key, value in sweep.items() if key not in not_parameters},
            fields=_fields_from_table(layout["fields"]),
            observables=layout["observables"],
            time_unit=layout["time_unit"],
            settings=layout.get("settings", {}),
            code_record=CodeRecord.from_table(layout["rules"]) if layout.get("rules") else None,
            rebuildable=layout.get("rebuildable", True),
            schema=SnapshotSchema.from_table(layout["form"]) if layout.get("form") else None,
            particles=layout.get("particles") or 0,
            axes=Axes.from_named(sweep, control),
            requests=_blocks_from_tables(layout["requests"], control),
            discarded=discarded,
            skipped=_blocks_from_tables(layout.get("skipped", ()), control),
            kept_as_last=None if last_tables is None else _blocks_from_tables(last_tables, control),
            is_format_1=layout.get("particles") is None,
        )


REMOVED_MODEL = StoredModel(kind="removed", parameters={}, fields={}, observables={}, time_unit="")
"""The entry of a model that was removed. It occupies the row, so that no other chunks move."""


def check_stored_name(name: str) -> None:
    """Raise ValueError unless a name that was read from a store can name a folder inside it."""
    if not name or name.startswith(".") or name == "zarr.json" or set(name) & set("/\\\0"):
        raise ValueError(f"{name!r} cannot name a folder")


def _blocks_to_tables(blocks: Iterable[Axes], control: str) -> list[dict[str, list[Any]]]:
    return [block.named(control) for block in blocks]


def _blocks_from_tables(tables: Iterable[dict[str, Any]], control: str) -> tuple[Axes, ...]:
    return tuple(Axes.from_named(table, control) for table in tables)


def _fields_to_table(fields: dict[str, Field]) -> dict[str, Any]:
    return {
        name: {"dims": item.dims, "shape": item.shape, "dtype": item.dtype, "attrs": item.attrs}
        for name, item in fields.items()
    }


def _fields_from_table(table: dict[str, Any]) -> dict[str, Field]:
    """Read the fields of a store that may come from anyone. Raise ValueError for unsafe ones."""
    fields = {}
    for name, entry in table.items():
        check_stored_name(name)
        # Decoding bytes into an array of Python objects would make pointers of them.
        if np.dtype(entry["dtype"]).kind not in "biuf":
            raise ValueError(f"the field {name!r} has the type {entry['dtype']!r}")
        if not all(isinstance(side, int) and side >= 0 for side in entry["shape"]):
            raise ValueError(f"the field {name!r} has the shape {entry['shape']!r}")
        fields[name] = Field(
            dims=tuple(entry["dims"]),
            shape=tuple(entry["shape"]),
            dtype=entry["dtype"],
            attrs=entry["attrs"],
        )
    return fields
