"""Computing all the variables of one snapshot from its arrays.

Every stored value of a sweep comes from `Meter.measure`, whichever task calls it.
"""

import functools
import hashlib
import json
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cidflow.core.typing import Array
from cidflow.models.fields import Field
from cidflow.sources.slice_context import MEASUREMENT_TAG
from cidflow.store.format.manifest import CID_VARIABLES
from cidflow.sweep.measurements import (
    Compression,
    ErrorVariable,
    FilmRate,
    Measurement,
    UserFunction,
)

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class PickledFunction:
    """A user's function as bytes, so that the scheduler never has to import the user's code."""

    data: bytes


Recipe = Compression | FilmRate | ErrorVariable | PickledFunction
"""A measurement in the form in which it is sent to a worker."""


def recipe_of(measurement: Measurement | ErrorVariable) -> Recipe:
    """Return a measurement in the form in which it is sent to a worker."""
    if isinstance(measurement, UserFunction):
        return PickledFunction(measurement.packed)
    return measurement


def record_keys(variables: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return the key under which a checkpoint or a segment records each measured variable.

    `variables` has the attributes of the variables beyond those of the main CID. A record may
    outlive a change to a measurement, so the key includes a digest of those attributes.
    """
    keys = {name: name + MEASUREMENT_TAG for name in CID_VARIABLES}
    for name, attributes in variables.items():
        definition = json.dumps(attributes, sort_keys=True).encode()
        keys[name] = name + MEASUREMENT_TAG + hashlib.sha256(definition).hexdigest()[:8]
    return keys


@dataclass
class Meter:
    """Measures the snapshots of one run. It remembers the last, so each task uses its own copy."""

    recipes: dict[str, Recipe]
    """The variables to compute. ``cid`` brings ``cid_raw`` and ``factors`` with it."""
    coordinates: dict[str, Any]
    """The run's value of the control and its seed, with which a user's function sees a snapshot."""
    attributes: dict[str, Any]
    """The model's label, kind and parameters, likewise."""
    _last_arrays: dict[str, Array] | None = None
    _last_values: dict[str, float] = field(default_factory=dict)

    @property
    def has_user_function(self) -> bool:
        """Whether a measurement is a user's function, which may also depend on the time."""
        return any(isinstance(recipe, PickledFunction) for recipe in self.recipes.values())

    def measure(
        self, moment: float, arrays: dict[str, Array], fields: Mapping[str, Field]
    ) -> dict[str, float]:
        """Return the value of each variable that applies to a snapshot of these fields.

        A run that has reached an absorbing state repeats its snapshot, which is measured once.
        """
        if self.has_user_function or not _are_identical(arrays, self._last_arrays):
            self._last_values = self._compute(moment, arrays, fields)
            self._last_arrays = arrays
        return self._last_values

    def _compute(
        self, moment: float, arrays: dict[str, Array], fields: Mapping[str, Field]
    ) -> dict[str, float]:
        values: dict[str, float] = {}
        # A variable and its error come from one estimate.
        estimate = functools.cache(lambda recipe: recipe.apply(arrays, fields))
        for name, recipe in self.recipes.items():
            if isinstance(recipe, PickledFunction):
                snapshot = self._as_dataset(moment, arrays, fields)
                values[name] = _as_number(name, _unpickle(recipe.data)(snapshot))
            elif recipe.incompatibility(
                fields
            ):  # A program's fields are not known until it has run.
                continue
            elif isinstance(recipe, ErrorVariable):
                values[name] = float(getattr(estimate(recipe.of), recipe.part))
            elif name == "cid":
                values |= vars(estimate(recipe))
            else:
                values[name] = estimate(recipe).cid
        return values

    def _as_dataset(
        self, moment: float, arrays: dict[str, Array], fields: Mapping[str, Field]
    ) -> "xr.Dataset":
        """Label copies of the arrays, so that a function cannot change what the next one sees."""
        import xarray as xr

        variables = {
            name: (fields[name].dims, array.copy(), fields[name].attrs)
            for name, array in arrays.items()
        }
        return xr.Dataset(variables, {**self.coordinates, "time": moment}, self.attributes)


def _are_identical(arrays: dict[str, Array], others: dict[str, Array] | None) -> bool:
    """Compare bit for bit, since 0.0 and −0.0 can give different directions."""
    return others is not None and all(
        array.tobytes() == others[name].tobytes() for name, array in arrays.items()
    )


def _as_number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        found = f"an array of shape {array.shape}" if array.size != 1 else repr(value)[:80]
        raise TypeError(f'the function for "{name}" must return one number, and gave {found}')
    return float(array.item())


@functools.lru_cache(maxsize=16)
def _unpickle(data: bytes) -> Callable[["xr.Dataset"], Any]:
    return pickle.loads(data)
