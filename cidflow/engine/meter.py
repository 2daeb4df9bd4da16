"""Taking the measurements of one snapshot.

Snapshots that are not to be kept: measured by the task that makes them, and never written.

Their values are noted in the run's checkpoint or leg, where they may outlive a change of the
measurement. So each is noted under its name and a digest of its definition.
"""

import functools
import hashlib
import json
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core.jit import Array
from cidflow.models.fields import Field
from cidflow.sources.base import MEASUREMENT_TAG
from cidflow.store.format.manifest import CID_VARIABLES
from cidflow.store.snapshots import EncodedSnapshot, Snapshots
from cidflow.sweep.measurements import (
    Compression,
    ErrorVariable,
    FilmRate,
    Measurement,
    UserFunction,
)

Recipe = Compression | FilmRate | ErrorVariable | bytes
"""A measurement as it travels. A function is pickled, so that no scheduler has to import it."""


def recipe_of(measurement: Measurement | ErrorVariable) -> Recipe:
    return measurement.packed if isinstance(measurement, UserFunction) else measurement


@dataclass
class Meter:
    """Measures the snapshots of one run, one after another."""

    recipes: dict[str, Recipe]
    """The variables to compute. ``cid`` brings ``cid_raw`` and ``factors`` with it."""
    place: dict[str, Any]
    attrs: dict[str, Any]
    """Those of the model's snapshots."""
    particles: int = 0
    """The most in any snapshot so far."""
    _last: tuple[EncodedSnapshot, dict[str, float]] | None = None

    def measure(
        self, moment: float, snapshots: Snapshots, snapshot: EncodedSnapshot
    ) -> dict[str, float]:
        timeless = not any(isinstance(recipe, bytes) for recipe in self.recipes.values())
        if timeless and self._last and self._last[0] == snapshot:  # An absorbed run repeats itself.
            return self._last[1]
        fields, arrays = snapshots.fields, snapshots.decode(snapshot)
        recipes = {  # A program's fields are not known until it has run.
            name: recipe
            for name, recipe in self.recipes.items()
            if isinstance(recipe, bytes) or not recipe.objection(fields)
        }
        values = _measure(recipes, arrays, fields, {**self.place, "time": moment}, self.attrs)
        self._last = snapshot, values
        self.particles = max(self.particles, len(arrays.get("positions", ())))
        return values


def _measure(
    recipes: Mapping[str, Recipe],
    arrays: dict[str, Array],
    fields: Mapping[str, Field],
    place: dict[str, Any],
    attrs: dict[str, Any],
) -> dict[str, float]:
    """`place` and `attrs` label the snapshot for a user's function."""
    values: dict[str, float] = {}
    compressed = functools.cache(lambda compression: compression.apply(arrays, fields))
    for name, recipe in recipes.items():
        if isinstance(recipe, bytes):
            values[name] = _number(
                name, _unpickled(recipe)(_labelled(arrays, fields, place, attrs))
            )
        elif isinstance(recipe, ErrorVariable):
            values[name] = float(getattr(compressed(recipe.of), recipe.part))
        elif name == "cid":
            values |= vars(compressed(recipe))
        else:
            values[name] = compressed(recipe).cid
    return values


def _labelled(
    arrays: dict[str, Array],
    fields: Mapping[str, Field],
    place: dict[str, Any],
    attrs: dict[str, Any],
) -> Any:
    """Copies, so that one function cannot change what the next measurement sees."""
    import xarray as xr

    variables = {n: (fields[n].dims, array.copy(), fields[n].attrs) for n, array in arrays.items()}
    return xr.Dataset(variables, place, attrs)


def _number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        found = f"an array of shape {array.shape}" if array.size != 1 else repr(value)[:80]
        raise TypeError(f'the function for "{name}" must return one number, and gave {found}')
    return float(array.item())


@functools.lru_cache(maxsize=16)
def _unpickled(function: bytes) -> Callable[[Any], Any]:
    return pickle.loads(function)


@dataclass(frozen=True)
class Tags:
    keys: dict[str, str]
    """Under which each variable is noted."""

    @classmethod
    def of(cls, variables: Mapping[str, Mapping[str, Any]]) -> "Tags":
        """From the attributes of the further variables."""
        keys = {name: name + MEASUREMENT_TAG for name in CID_VARIABLES}
        for name, attrs in variables.items():
            definition = json.dumps(attrs, sort_keys=True).encode()
            keys[name] = name + MEASUREMENT_TAG + hashlib.sha256(definition).hexdigest()[:8]
        return cls(keys)

    def put_on(self, values: Mapping[str, float]) -> dict[str, float]:
        return {self.keys[name]: float(value) for name, value in values.items()}

    def take_off(self, noted: Mapping[str, float]) -> dict[str, float]:
        """The observables, and those of the measured values that still hold."""
        observables = {key: value for key, value in noted.items() if MEASUREMENT_TAG not in key}
        return observables | {name: noted[key] for name, key in self.keys.items() if key in noted}
