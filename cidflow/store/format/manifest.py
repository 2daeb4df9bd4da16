"""The manifest: what a store holds, kept in the attributes of its root.

Replacing this one file is what commits an extension. Axes only ever grow at their ends, so a chunk
never moves: tasks and lazy Datasets that began before an extension stay right after it.
"""

import dataclasses
import json
import sys
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from cidflow.core.axes import Axes, Control, check_point_count, default_unit
from cidflow.core.errors import InputError, StoreUnreachableError
from cidflow.core.filesystem import atomic_write, path_exists, read_bytes, sync_folder
from cidflow.core.version import __version__, code_identifier
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.model_entry import REMOVED_MODEL, StoredModel, check_stored_name

FORMAT = 2
_FEATURES = frozenset({"let_go"})
"""What a store may list under ``requires``: the additions to its format that this release knows."""

CID_VARIABLES = {
    "cid": {"long_name": "CID"},
    "cid_raw": {"long_name": "LZ77 code length", "units": "bits/site"},
    "factors": {"long_name": "LZ77 factors"},
}


class NotAStoreError(InputError):
    """A path holds something other than a cidflow store."""


@dataclass(frozen=True)
class Manifest:
    control: Control
    models: dict[str, StoredModel] = field(default_factory=dict)
    axes: Axes = field(default_factory=Axes)
    """The axes of the results, in stored order: the union of the models' own."""
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each variable of the results but ``done``."""
    versions: tuple[dict[str, str], ...] = ()
    """Each combination of versions that has created or extended the store."""

    @property
    def dims(self) -> tuple[str, ...]:
        return ("model", self.control.name, "time", "seed")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.models), *self.axes.shape)

    def is_optional(self, variable: str) -> bool:
        """Whether a point may be done and still lack this variable, as for a further estimator."""
        return not {"estimator", "function"}.isdisjoint(self.variables[variable])

    def with_models(self, models: dict[str, StoredModel]) -> "Manifest":
        """With these entries added or replaced, and room for their points."""
        axes = self.axes
        for model in models.values():
            axes = axes.extended(model.axes)
        models = {**self.models, **models}
        check_point_count(len(models), axes)
        return dataclasses.replace(self, models=models, axes=axes)

    def in_use(self) -> "Manifest":
        """Without the models that were removed, and the values on the axes that no model has."""
        models = {label: model for label, model in self.models.items() if model != REMOVED_MODEL}
        axes = {}
        for name, values in vars(self.axes).items():
            used = set().union(*(getattr(model.axes, name) for model in models.values()))
            axes[name] = tuple(value for value in values if value in used)
        return dataclasses.replace(self, models=models, axes=Axes(**axes))

    def signed(self) -> "Manifest":
        versions = {
            "cidflow": __version__,
            "cidflow_code": code_identifier(),
            "python": sys.version.split()[0],
        }
        versions |= {name: metadata.version(name) for name in ("numpy", "numba", "zarr")}
        if versions in self.versions:
            return self
        return dataclasses.replace(self, versions=(*self.versions, versions))

    def write(self, root: Path) -> None:
        atomic_write(root / "zarr.json", self.to_bytes(), durable=True)
        sync_folder(root)

    def to_bytes(self) -> bytes:
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.to_attributes()}
        return json.dumps(group, allow_nan=False).encode()

    def to_attributes(self) -> dict[str, Any]:
        control = self.control.name
        tables = {label: model.to_sweep_table(control) for label, model in self.models.items()}
        layout = {
            "control": control,
            "control_description": self.control.description,
            "control_unit": self.control.unit,
            "axes": {"model": list(self.models), **self.axes.named(control)},
            "variables": self.variables,
            "models": {
                label: model.to_layout_table(control) for label, model in self.models.items()
            },
        }
        return {
            "cidflow_format": FORMAT,
            "requires": ["let_go"] * any(model.discarded for model in self.models.values()),
            "sweep": {"models": tables},
            "layout": layout,
            "versions": self.versions,
        }

    @classmethod
    def read(cls, root: StoreLocation) -> "Manifest":
        attributes = _root_attributes(root)
        try:
            return cls.from_attributes(attributes)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{root}: the manifest in zarr.json is damaged ({error!r})") from None

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> "Manifest":
        """Format 1 is format 2 with less in it, so the defaults here are all that it needs."""
        layout, tables = attributes["layout"], attributes["sweep"]["models"]
        name = layout["control"]
        control = Control(
            name,
            layout.get("control_description", ""),
            layout.get("control_unit", default_unit(name)),
        )
        models = {
            label: StoredModel.from_tables(tables[label], layout["models"][label], name)
            for label in layout["axes"]["model"]
        }
        axes = Axes.from_named(layout["axes"], name)
        manifest = cls(control, models, axes, layout["variables"], tuple(attributes["versions"]))
        manifest._check_paths()
        return manifest

    def _check_paths(self) -> None:
        """Names become folders, so one in an edited store must not lead out of it."""
        parameters = (name for model in self.models.values() for name in model.parameters)
        for name in (self.control.name, *self.models, *self.variables, *parameters):
            check_stored_name(name)
        for model in self.models.values():
            for value in (*model.axes.controls, *model.axes.times, *model.axes.seeds):
                if not isinstance(value, int | float):  # These name the folders of runs.
                    raise ValueError(f"{value!r} is not a number")


def _root_attributes(root: StoreLocation) -> dict[str, Any]:
    try:
        if isinstance(root, Path) and not path_exists(root):
            raise StoreUnreachableError(f"{root}: no such store")
        attributes = json.loads(read_bytes(root / "zarr.json"))["attributes"]
        version = attributes["cidflow_format"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError, TypeError):
        raise NotAStoreError(f"{root} is not a cidflow store") from None
    except OSError as error:
        raise StoreUnreachableError(f"{root}: {error.strerror}") from None
    except InputError:
        raise
    except ValueError:
        raise NotAStoreError(
            f"{root} is not a cidflow store, or its zarr.json is damaged"
        ) from None
    advice = "upgrade to a newer cidflow to use it"
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{root} has store format {version}, and cidflow {__version__} reads up to format "
            f"{FORMAT}; {advice}"
        )
    if unknown := set(attributes.get("requires", ())) - _FEATURES:
        raise InputError(f"{root} uses {min(unknown)!r}, which is new; {advice}")
    return attributes
