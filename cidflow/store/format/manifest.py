"""The manifest: the description of everything that a store holds, kept in its root ``zarr.json``.

Replacing this one file commits an extension. Axes only ever grow at their ends, so a chunk never
moves, and tasks and lazy Datasets that began before an extension remain valid after it.
"""

import dataclasses
import json
import sys
from collections.abc import Mapping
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
"""The version of the store format that this release writes."""

_DISCARDING_FEATURE = "let_go"
_KNOWN_FEATURES = frozenset({_DISCARDING_FEATURE})
"""The additions to the format that this release knows. A store lists its own under ``requires``."""

CID_VARIABLES = {
    "cid": {"long_name": "CID"},
    "cid_raw": {"long_name": "LZ77 code length", "units": "bits/site"},
    "factors": {"long_name": "LZ77 factors"},
}
"""The variables that are measured at every point, with their attributes."""


class NotAStoreError(InputError):
    """A path holds something other than a cidflow store."""


@dataclass(frozen=True)
class Manifest:
    """The models, the axes and the variables of a store."""

    control: Control
    models: dict[str, StoredModel] = field(default_factory=dict)
    """The entry of each model by its label, in the order of the rows of the results."""
    axes: Axes = field(default_factory=Axes)
    """The axes of the results, in stored order. They are the union of the models' own axes."""
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each variable of the results, except for ``done``."""
    versions: tuple[dict[str, str], ...] = ()
    """Each combination of software versions that has created or extended the store."""

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the results."""
        return ("model", self.control.name, "time", "seed")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable of the results."""
        return (len(self.models), *self.axes.shape)

    def row_of(self, label: str) -> int:
        """Return the index of a model along the first axis of the results."""
        return list(self.models).index(label)

    def is_optional(self, variable: str) -> bool:
        """Return whether a point may be done and yet lack this variable, as a measurement may."""
        return is_measurement(self.variables[variable])

    def with_models(self, models: dict[str, StoredModel]) -> "Manifest":
        """Return this manifest with these entries added or replaced, and its axes extended."""
        axes = self.axes
        for model in models.values():
            axes = axes.extended(model.axes)
        all_models = {**self.models, **models}
        check_point_count(len(all_models), axes)
        return dataclasses.replace(self, models=all_models, axes=axes)

    def without_removed_models(self) -> "Manifest":
        """Return this manifest without its removed models, or the axis values that only they had.

        Its indices are not those of the stored chunks.
        """
        models = {label: model for label, model in self.models.items() if model != REMOVED_MODEL}
        axes = {}
        for name, values in vars(self.axes).items():
            used = set().union(*(getattr(model.axes, name) for model in models.values()))
            axes[name] = tuple(value for value in values if value in used)
        return dataclasses.replace(self, models=models, axes=Axes(**axes))

    def with_current_versions(self) -> "Manifest":
        """Return this manifest with the versions of the running software listed in `versions`."""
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
        """Commit this manifest to a store, atomically and durably."""
        atomic_write(root / "zarr.json", self.to_bytes(), durable=True)
        sync_folder(root)

    def to_bytes(self) -> bytes:
        """Return the content of the store's root ``zarr.json``."""
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.to_attributes()}
        return json.dumps(group, allow_nan=False).encode()

    def to_attributes(self) -> dict[str, Any]:
        """Return the attributes of the store's root group."""
        control = self.control.name
        models = self.models.items()
        has_discarded = any(model.discarded for _, model in models)
        return {
            "cidflow_format": FORMAT,
            "requires": [_DISCARDING_FEATURE] if has_discarded else [],
            "sweep": {"models": {label: model.to_sweep_table(control) for label, model in models}},
            "layout": {
                "control": control,
                "control_description": self.control.description,
                "control_unit": self.control.unit,
                "axes": {"model": list(self.models), **self.axes.named(control)},
                "variables": self.variables,
                "models": {label: model.to_layout_table(control) for label, model in models},
            },
            "versions": self.versions,
        }

    @classmethod
    def read(cls, root: StoreLocation) -> "Manifest":
        """Read the manifest of a store.

        Raise StoreUnreachableError if `root` cannot be read, NotAStoreError if it holds no store,
        and InputError if the manifest is damaged or needs a later release.
        """
        attributes = _read_root_attributes(root)
        try:
            return cls.from_attributes(attributes)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{root}: the manifest in zarr.json is damaged ({error!r})") from None

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> "Manifest":
        """Read the attributes that `to_attributes` wrote.

        Format 1 is format 2 with fewer keys, so the defaults here are all that it needs.
        """
        layout = attributes["layout"]
        sweep_tables = attributes["sweep"]["models"]
        name = layout["control"]
        control = Control(
            name,
            description=layout.get("control_description", ""),
            unit=layout.get("control_unit", default_unit(name)),
        )
        models = {
            label: StoredModel.from_tables(sweep_tables[label], layout["models"][label], name)
            for label in layout["axes"]["model"]
        }
        manifest = cls(
            control=control,
            models=models,
            axes=Axes.from_named(layout["axes"], name),
            variables=layout["variables"],
            versions=tuple(attributes["versions"]),
        )
        manifest._check_folder_names()
        return manifest

    def _check_folder_names(self) -> None:
        """Raise ValueError for a name that would lead out of the store, as an edited one could."""
        parameters = (name for model in self.models.values() for name in model.parameters)
        for name in (self.control.name, *self.models, *self.variables, *parameters):
            check_stored_name(name)
        for model in self.models.values():
            for value in (*model.axes.controls, *model.axes.times, *model.axes.seeds):
                if not isinstance(value, int | float):  # These values name the folders of runs.
                    raise ValueError(f"{value!r} is not a number")


def is_measurement(attrs: Mapping[str, Any]) -> bool:
    """Return whether a variable with these attributes is a further measurement.

    The other variables are the `CID_VARIABLES` and the models' observables.
    """
    return "estimator" in attrs or "function" in attrs


def _read_root_attributes(root: StoreLocation) -> dict[str, Any]:
    """Return the attributes of a store's root group, if this release can read its format."""
    try:
        if isinstance(root, Path) and not path_exists(root):
            raise StoreUnreachableError(f"{root}: no such store")
        attributes = json.loads(read_bytes(root / "zarr.json"))["attributes"]
        version = attributes["cidflow_format"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError, TypeError):
        raise NotAStoreError(f"{root} is not a cidflow store") from None
    except OSError as error:
        raise StoreUnreachableError(f"{root}: {error.strerror}") from None
    except InputError:  # It is a ValueError too, and must not reach the next clause.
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
    if unknown := set(attributes.get("requires", ())) - _KNOWN_FEATURES:
        raise InputError(f"{root} uses {min(unknown)!r}, which is new; {advice}")
    return attributes
