"""The base class for a user's own model, written in plain NumPy."""

import math
import time
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pydantic

from cidflow.core.jit import Array
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice
from cidflow.models.base import (
    CONTROLS,
    LARGEST_SYMBOL,
    MAX_SITES,
    WORK_PER_SECOND,
    Model,
    Snapshot,
    State,
    fits_store,
    steps_due,
)

_RESERVED = {
    "model",
    "time",
    "seed",
    "kind",
    "sites",
    "done",
    "grid",
    "cid",
    "cid_raw",
    "factors",
    *CONTROLS,
}


class CustomModel(Model):
    """Subclass this to sweep a model of your own; ``docs/own-model.md`` is the recipe.

    Annotated attributes are the parameters: numbers, strings or booleans. Define `shape`, `start`,
    `cycle` and `observe`, and set `observables`. You may also set `control` to ``"temperature"``,
    and override `check`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = f"{cls.__module__}:{cls.__qualname__}"

    @abstractmethod
    def start(self, value: float, rng: np.random.Generator, /) -> dict[str, Any]:
        """Return the state at time 0 for this density: a dict of arrays and numbers."""

    @abstractmethod
    def cycle(self, state: dict[str, Array], rng: np.random.Generator, /) -> bool | None:
        """Change `state` by one unit of time. Return True if it will never change again."""

    @abstractmethod
    def observe(self, state: dict[str, Array], /) -> dict[str, Any]:
        """Return ``"grid"``, the lattice to compress, and a number for each of `observables`."""

    @pydantic.model_validator(mode="after")
    def _check_definition(self) -> Self:
        if self.control not in CONTROLS:
            raise ValueError(f"control must be one of {CONTROLS}, got {self.control!r}")
        if not isinstance(self.observables, dict):
            raise ValueError(
                'observables must map names to descriptions: {"walls": "wall density"}'
            )
        for name in (*type(self).model_fields, *self.observables):
            if name in _RESERVED or not name.isidentifier() or name.startswith("cid_"):
                raise ValueError(f'"{name}" cannot name a parameter or an observable')
        for name, value in self:
            if not isinstance(value, bool | int | float | str | None):
                raise ValueError(f"the parameter {name} must be a number, a string or a boolean")
        shape = self.shape
        if not (
            isinstance(shape, tuple)
            and 1 <= len(shape) <= MAX_DIMENSIONS
            and all(isinstance(side, int) and side > 0 for side in shape)
            and 2 <= math.prod(shape) <= MAX_SITES
        ):
            raise ValueError(
                f"shape must be a property that gives a tuple of 1 to {MAX_DIMENSIONS} sides, "
                f"with 2 to 2^28 sites in all; got {shape!r}"
            )
        return self

    def _initial(self, value: float, stream: Array) -> State:
        rng = _generator(np.append(stream, np.zeros(2, np.uint64)))
        return State(_plain(self.start(value, rng)), _stream(rng))

    def _advance(self, state: State, until: float, budget: int) -> bool:
        rng, due = _generator(state.stream), steps_due(until, 1)
        deadline = time.monotonic() + budget / WORK_PER_SECOND
        while state.moves < due and not state.absorbed:
            outcome = self.cycle(state.arrays, rng)
            if not isinstance(outcome, bool | np.bool_ | None):
                raise TypeError("cycle must change the state in place, and return None or a bool")
            state.arrays, state.absorbed = _plain(state.arrays), bool(outcome)
            state.moves += 1
            if time.monotonic() > deadline:
                break
        state.stream, state.clock = _stream(rng), float(state.moves)
        return state.moves >= due or state.absorbed

    def _observe(self, state: State) -> Snapshot:
        shown = self.observe(_plain(state.arrays))  # a copy, so that looking changes nothing
        if not isinstance(shown, Mapping) or set(shown) != {"grid", *self.observables}:
            raise TypeError(
                f"observe must return a dict with the keys {['grid', *self.observables]}"
            )
        grid = as_lattice(shown["grid"])
        if grid.shape != self.shape:
            raise ValueError(
                f"observe gave a grid of shape {grid.shape}, and shape is {self.shape}"
            )
        if grid.dtype.kind in "OUST" or not fits_store(grid):
            raise ValueError(f"a grid must hold whole numbers within ±{LARGEST_SYMBOL}")
        observables = {name: float(shown[name]) for name in self.observables}
        return Snapshot({"grid": grid.astype(self._dtype)}, observables)


def _plain(state: Any) -> dict[str, Array]:
    """The state just as it would come back from a checkpoint, so that a restart changes nothing."""
    if not isinstance(state, Mapping):
        raise TypeError(f"the state must be a dict of arrays, got {type(state).__name__}")
    arrays = {name: np.array(value, order="C") for name, value in state.items()}
    for name, array in arrays.items():
        if array.dtype.hasobject or not (isinstance(name, str) and name.isidentifier()):
            raise TypeError(f"state[{name!r}] must be an array or a number, under a plain name")
    return arrays


def _generator(stream: Array) -> np.random.Generator:
    bits = np.random.SFC64(0)
    bits.state = {
        "bit_generator": "SFC64",
        "state": {"state": stream[:4]},
        "has_uint32": int(stream[4]),
        "uinteger": int(stream[5]),
    }
    return np.random.Generator(bits)


def _stream(rng: np.random.Generator) -> Array:
    """The four words of SFC64, then the half word that NumPy may be holding back."""
    state = rng.bit_generator.state
    spare = np.array([state["has_uint32"], state["uinteger"]], np.uint64)
    return np.append(state["state"]["state"], spare)
