"""`CustomModel`, the base class for a user's model that is written in plain NumPy.

It implements the `Model` protocol in terms of three simpler methods, and converts between a
state's random stream and a `numpy.random.Generator`.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from cidflow.core.clock import working_time
from cidflow.core.typing import Array
from cidflow.models.base import WORK_PER_SECOND, Model, Snapshot, State, steps_due


class CustomModel(Model):
    """The base class for your own model, written in plain NumPy and advanced in whole cycles.

    A subclass must define `shape`, `start`, `cycle` and `observe`. Its annotated attributes, such
    as ``size: int = 64``, are its parameters, and must be numbers, strings or booleans. It can
    also define everything that is optional in `Model`, such as `control`, `observables`,
    `time_unit`, `check` and `snapshot_fields`. Its `kind` is always ``"module:Class"``.

    Draw every random number from `rng`, and keep everything that changes in `state`. A run then
    gives the same result however often it is stopped and resumed.

    See Also
    --------
    Model : The full protocol, for continuous time or for many cycles in one call of a kernel.
    Field : Declares particle positions and other arrays to store with the grid.

    Notes
    -----
    ``docs/own-model.md`` is a tutorial, with examples that use Numba and particles.

    Examples
    --------
    In each cycle, every empty site fills with a probability that the sweep varies:

    >>> import numpy as np
    >>> import cidflow
    >>> class Adsorption(cidflow.models.CustomModel):
    ...     control = "rate"
    ...     observables = {"coverage": "occupied fraction"}
    ...     size: int = 64
    ...
    ...     @property
    ...     def shape(self):
    ...         return (self.size, self.size)
    ...
    ...     def start(self, rate, rng):
    ...         return {"occupied": np.zeros(self.shape, bool), "rate": rate}
    ...
    ...     def cycle(self, state, rng):
    ...         state["occupied"] |= rng.random(self.shape) < state["rate"]
    ...         return state["occupied"].all()
    ...
    ...     def observe(self, state):
    ...         return {"grid": state["occupied"], "coverage": state["occupied"].mean()}

    Test the methods by calling them, and then sweep the model:

    >>> model, rng = Adsorption(size=128), np.random.default_rng(0)
    >>> state = model.start(0.3, rng)
    >>> absorbed = model.cycle(state, rng)
    >>> print(f"{model.observe(state)['coverage']:.1f}")
    0.3
    >>> sweep = cidflow.Sweep(model, rate=[0.1, 0.3], time=[0, 1, 10])
    >>> results = cidflow.run(sweep, "adsorption.zarr")  # doctest: +SKIP
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = f"{cls.__module__}:{cls.__qualname__}"

    @abstractmethod
    def start(self, value: float, rng: np.random.Generator, /) -> dict[str, Any]:
        """Create the state of a run at time 0.

        Parameters
        ----------
        value : float
            The value of the control. Put it into the state if `cycle` needs it.
        rng : numpy.random.Generator
            The run's random number generator.

        Returns
        -------
        dict of str to array_like
            The state: arrays and numbers, under names that are Python identifiers. Each entry is
            copied into an array of its own, and a number becomes an array with no dimensions. So
            start a sum at ``0.0`` rather than ``0``, and create views inside `cycle`.
        """

    @abstractmethod
    def cycle(self, state: dict[str, Array], rng: np.random.Generator, /) -> bool | None:
        """Advance the state by one unit of time, in place.

        A cycle cannot be interrupted, so it should take no more than a few seconds.

        Parameters
        ----------
        state : dict of str to numpy.ndarray
            The state. Modify its arrays, or assign new ones to its keys.
        rng : numpy.random.Generator
            The run's random number generator.

        Returns
        -------
        bool or None
            True if the state will never change again, so that no more cycles are needed.
        """

    @abstractmethod
    def observe(self, state: dict[str, Array], /) -> dict[str, Any]:
        """Return the arrays and numbers to record for a state.

        Parameters
        ----------
        state : dict of str to numpy.ndarray
            A copy of the state.

        Returns
        -------
        dict of str to array_like
            The lattice to compress under ``"grid"``, each other field that `snapshot_fields`
            declares, and each of the `observables`. The grid has the model's `shape`, and by
            default holds integers within ±32767.
        """

    def initial_state(self, value: float, stream: Array) -> State:
        # A new generator has no buffered 32-bit value, so its two extra words are zero.
        rng = _generator_from_stream(np.append(stream, np.zeros(2, np.uint64)))
        arrays = _copy_as_arrays(self.start(value, rng))
        return State(arrays, _stream_from_generator(rng))

    def advance(self, state: State, until: float, budget: int) -> bool:
        rng = _generator_from_stream(state.stream)
        target_cycles = steps_due(until, 1)
        # The cost of a user's cycle is unknown, so the budget is converted to a time limit.
        deadline = working_time() + budget / WORK_PER_SECOND
        while state.moves < target_cycles and not state.absorbed:
            absorbed = self.cycle(state.arrays, rng)
            if not isinstance(absorbed, bool | np.bool_ | None):
                raise TypeError("cycle must change the state in place, and return None or a bool")
            state.arrays = _copy_as_arrays(state.arrays)
            state.absorbed = bool(absorbed)
            state.moves += 1
            if working_time() > deadline:
                break
        state.stream = _stream_from_generator(rng)
        state.clock = float(state.moves)
        return state.moves >= target_cycles or state.absorbed

    def snapshot(self, state: State) -> Snapshot:
        # `observe` gets a copy, so that it cannot affect the run.
        observed = self.observe(_copy_as_arrays(state.arrays))
        if not isinstance(observed, Mapping):
            raise TypeError(
                f"observe must return a dict with the keys {['grid', *self.observables]}"
            )
        arrays = {name: value for name, value in observed.items() if name not in self.observables}
        observables = {name: value for name, value in observed.items() if name in self.observables}
        return Snapshot(arrays, observables)


def _copy_as_arrays(state: object) -> dict[str, Array]:
    """Copy a user's state into independent, C-ordered arrays.

    A checkpoint restores the state in this form. Converting after every cycle makes a run behave
    the same whether or not it was restarted.
    """
    if not isinstance(state, Mapping):
        raise TypeError(f"the state must be a dict of arrays, got {type(state).__name__}")
    arrays = {name: np.array(value, order="C") for name, value in state.items()}
    for name, array in arrays.items():
        if array.dtype.hasobject or not (isinstance(name, str) and name.isidentifier()):
            raise TypeError(f"state[{name!r}] must be an array or a number, under a plain name")
    return arrays


def _generator_from_stream(stream: Array) -> np.random.Generator:
    """Restore a generator from the six words that `_stream_from_generator` returns."""
    bit_generator = np.random.SFC64(0)
    bit_generator.state = {
        "bit_generator": "SFC64",
        "state": {"state": stream[:4]},
        "has_uint32": int(stream[4]),
        "uinteger": int(stream[5]),
    }
    return np.random.Generator(bit_generator)


def _stream_from_generator(rng: np.random.Generator) -> Array:
    """Return a generator's state as six words.

    The first four are the state of SFC64. The last two say whether NumPy has buffered the unused
    half of a 64-bit draw, and give its value.
    """
    state = rng.bit_generator.state
    buffered = np.array([state["has_uint32"], state["uinteger"]], np.uint64)
    return np.append(state["state"]["state"], buffered)
