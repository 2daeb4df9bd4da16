"""The base class for a user's own model, written in plain NumPy."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from cidflow.core.clock import working_time
from cidflow.core.jit import Array
from cidflow.models.base import WORK_PER_SECOND, Model, Snapshot, State, steps_due


class CustomModel(Model):
    """The easy way to a model of your own; ``docs/own-model.md`` is the recipe.

    Annotated attributes are the parameters: numbers, strings or booleans. Define `shape`, `start`,
    `cycle` and `observe`, and set `observables`. All that is optional in `Model` applies here too,
    such as `control` and `snapshot_fields`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = f"{cls.__module__}:{cls.__qualname__}"

    @abstractmethod
    def start(self, value: float, rng: np.random.Generator, /) -> dict[str, Any]:
        """Return the state at time 0 for this value of the control: arrays and numbers by name."""

    @abstractmethod
    def cycle(self, state: dict[str, Array], rng: np.random.Generator, /) -> bool | None:
        """Change `state` by one unit of time. Return True if it will never change again."""

    @abstractmethod
    def observe(self, state: dict[str, Array], /) -> dict[str, Any]:
        """Return ``"grid"``, the lattice to compress, any further fields, and each observable."""

    def initial_state(self, value: float, stream: Array) -> State:
        rng = _generator(np.append(stream, np.zeros(2, np.uint64)))
        return State(_plain(self.start(value, rng)), _stream(rng))

    def advance(self, state: State, until: float, budget: int) -> bool:
        rng, due = _generator(state.stream), steps_due(until, 1)
        deadline = working_time() + budget / WORK_PER_SECOND
        while state.moves < due and not state.absorbed:
            outcome = self.cycle(state.arrays, rng)
            if not isinstance(outcome, bool | np.bool_ | None):
                raise TypeError("cycle must change the state in place, and return None or a bool")
            state.arrays, state.absorbed = _plain(state.arrays), bool(outcome)
            state.moves += 1
            if working_time() > deadline:
                break
        state.stream, state.clock = _stream(rng), float(state.moves)
        return state.moves >= due or state.absorbed

    def snapshot(self, state: State) -> Snapshot:
        shown = self.observe(_plain(state.arrays))  # a copy, so that looking changes nothing
        if not isinstance(shown, Mapping):
            raise TypeError(
                f"observe must return a dict with the keys {['grid', *self.observables]}"
            )
        return Snapshot(
            {name: value for name, value in shown.items() if name not in self.observables},
            {name: value for name, value in shown.items() if name in self.observables},
        )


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
