"""Taking the measurements of one snapshot."""

import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core.jit import Array
from cidflow.models.fields import Field
from cidflow.store.snapshots import Encoded, Snapshots
from cidflow.sweep.measurements import Compression, FilmRate, Function, Judgement, Measurement

Recipe = Compression | FilmRate | Judgement | bytes
"""A measurement as it travels. A function is pickled, so that no scheduler has to import it."""


def recipe_of(measurement: Measurement | Judgement) -> Recipe:
    return measurement.packed if isinstance(measurement, Function) else measurement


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
    _last: tuple[Encoded, dict[str, float]] | None = None

    def measure(self, moment: float, snapshots: Snapshots, snapshot: Encoded) -> dict[str, float]:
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
        elif isinstance(recipe, Judgement):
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
