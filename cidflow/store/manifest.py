"""The manifest: what a store holds, kept in the attributes of its root.

Replacing this one file is what commits an extension. Axes only ever grow at their ends, so a chunk
never moves: tasks and lazy Datasets that began before an extension stay right after it.
"""

import dataclasses
import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError
from cidflow.core.files import write_whole
from cidflow.core.version import __version__
from cidflow.models.base import Field
from cidflow.sweep.plan import Part, Plan
from cidflow.sweep.sweep import check_points

FORMAT = 1

MEASURED = {
    "cid": {"long_name": "CID"},
    "cid_raw": {"long_name": "LZ77 code length", "units": "bits/site"},
    "factors": {"long_name": "LZ77 factors"},
}


@dataclass(frozen=True)
class StoredModel:
    """All that a reader needs to know of a model, which it therefore never has to import."""

    kind: str
    parameters: dict[str, Any]
    fields: dict[str, Field]
    observables: dict[str, str]
    time_unit: str
    axes: Axes = field(default_factory=Axes)
    """The axes of the model's snapshots, in stored order."""
    requests: tuple[Axes, ...] = ()
    """The blocks of points that sweeps have asked for; together they may not fill the axes."""

    @classmethod
    def of(cls, part: Part) -> "StoredModel":
        model = part.model
        return cls(
            model.kind, model.model_dump(), model._fields(), model.observables, model._time_unit
        ).with_request(part.axes)

    def with_request(self, axes: Axes) -> "StoredModel":
        if any(request.covers(axes) for request in self.requests):
            return self
        kept = tuple(request for request in self.requests if not axes.covers(request))
        return dataclasses.replace(self, axes=self.axes.extended(axes), requests=(*kept, axes))


@dataclass(frozen=True)
class Manifest:
    control: str
    models: dict[str, StoredModel] = field(default_factory=dict)
    axes: Axes = field(default_factory=Axes)
    """The axes of the results, in stored order: the union of the models' own."""
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each variable of the results but ``done``."""
    versions: tuple[dict[str, str], ...] = ()
    """Each combination of versions that has created or extended the store."""

    @property
    def dims(self) -> tuple[str, ...]:
        return ("model", self.control, "time", "seed")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.models), *self.axes.shape)

    def is_optional(self, variable: str) -> bool:
        """Whether a point may be done and still lack this variable, as for a further estimator."""
        return "estimator" in self.variables[variable]

    def extended(self, plan: Plan, imported: Mapping[str, StoredModel]) -> "Manifest":
        """The manifest with room for `plan` and the `imported`; an InputError if they clash."""
        if plan.control != self.control:
            raise InputError(f"the store is swept over {self.control}, not {plan.control}")
        models, axes, variables = dict(self.models), self.axes, {**MEASURED, **self.variables}
        simulated = {part.label: StoredModel.of(part) for part in plan.parts}
        for label, new in {**simulated, **imported}.items():
            for old_label, old in self.models.items():
                if old_label.lower() == label.lower():
                    _check_same(old_label, old, label, new)
            models[label] = models.get(label, new).with_request(new.axes)
            axes = axes.extended(new.axes)
            for name, description in new.observables.items():
                variables.setdefault(name, {"long_name": description})
        variables |= {name: method.attrs for name, method in plan.methods.items()}
        check_points(len(models), axes)
        _check_names(models, variables)
        grown = dataclasses.replace(self, models=models, axes=axes, variables=variables)
        return self if grown == self else grown._signed()

    def _signed(self) -> "Manifest":
        versions = {"cidflow": __version__, "python": sys.version.split()[0]}
        versions |= {name: metadata.version(name) for name in ("numpy", "numba", "zarr")}
        if versions in self.versions:
            return self
        return dataclasses.replace(self, versions=(*self.versions, versions))

    def sweep_table(self) -> dict[str, Any]:
        """The models and their axes, in the form of a sweep file."""
        return {
            "models": {
                label: {"kind": model.kind, **model.parameters, **model.axes.named(self.control)}
                for label, model in self.models.items()
            }
        }

    def write(self, root: Path) -> None:
        layout = {
            "control": self.control,
            "axes": {"model": list(self.models), **self.axes.named(self.control)},
            "variables": self.variables,
            "models": {
                label: {
                    "fields": {name: dataclasses.asdict(f) for name, f in model.fields.items()},
                    "observables": model.observables,
                    "time_unit": model.time_unit,
                    "requests": [request.named(self.control) for request in model.requests],
                }
                for label, model in self.models.items()
            },
        }
        attributes = {
            "cidflow_format": FORMAT,
            "sweep": self.sweep_table(),
            "layout": layout,
            "versions": self.versions,
        }
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_whole(root / "zarr.json", json.dumps(group, allow_nan=False).encode(), durable=True)

    @classmethod
    def read(cls, root: Path) -> "Manifest":
        attributes = _root_attributes(root)
        try:
            layout, tables = attributes["layout"], attributes["sweep"]["models"]
            control = layout["control"]
            models = {
                label: _stored_model(tables[label], layout["models"][label], control)
                for label in layout["axes"]["model"]
            }
            axes = Axes.from_named(layout["axes"], control)
            manifest = cls(
                control, models, axes, layout["variables"], tuple(attributes["versions"])
            )
            manifest._check_paths()
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{root}: the manifest in zarr.json is damaged ({error!r})") from None
        return manifest

    def _check_paths(self) -> None:
        """Names become folders, so one in an edited store must not lead out of it."""
        fields = (name for model in self.models.values() for name in model.fields)
        for name in (*self.models, *self.variables, *fields):
            if name != Path(name).name or name.startswith("."):
                raise ValueError(name)


def _root_attributes(root: Path) -> dict[str, Any]:
    if not root.exists():
        raise InputError(f"{root}: no such store")
    try:
        attributes = json.loads((root / "zarr.json").read_bytes())["attributes"]
        version = attributes["cidflow_format"]
    except PermissionError as error:
        raise InputError(f"{root}: {error.strerror}") from None
    except (OSError, KeyError, TypeError):
        raise InputError(f"{root} is not a cidflow store") from None
    except ValueError:
        raise InputError(f"{root} is not a cidflow store, or its zarr.json is damaged") from None
    if version != FORMAT:
        raise InputError(
            f"{root} has store format {version}, and cidflow {__version__} reads format {FORMAT}; "
            "upgrade to a newer cidflow to use it"
        )
    return attributes


def _stored_model(table: dict[str, Any], layout: dict[str, Any], control: str) -> StoredModel:
    return StoredModel(
        table["kind"],
        {
            key: value
            for key, value in table.items()
            if key not in ("kind", control, "time", "seed")
        },
        {
            name: Field(tuple(form["dims"]), tuple(form["shape"]), form["dtype"], form["attrs"])
            for name, form in layout["fields"].items()
        },
        layout["observables"],
        layout["time_unit"],
        Axes.from_named(table, control),
        tuple(Axes.from_named(request, control) for request in layout["requests"]),
    )


def _check_same(label: str, stored: StoredModel, new_label: str, new: StoredModel) -> None:
    def facts(name: str, model: StoredModel) -> dict[str, Any]:
        return {
            "label": name,
            "kind": model.kind,
            **model.parameters,
            "shape": model.fields["grid"].shape,
            "observables": sorted(model.observables),
        }

    old_facts, new_facts = facts(label, stored), facts(new_label, new)
    for key in {**old_facts, **new_facts}:
        if old_facts.get(key) != new_facts.get(key):
            raise InputError(
                f'this contradicts the store: "{label}" has {key} = {old_facts.get(key)!r} '
                f"there and {new_facts.get(key)!r} here; use another label or another store"
            )


def _check_names(models: dict[str, StoredModel], variables: dict[str, Any]) -> None:
    for label, model in models.items():
        for name in model.parameters.keys() & variables.keys():
            raise InputError(
                f'"{name}" is a parameter of "{label}" and also a variable of the results; '
                "rename one, or use another store"
            )
