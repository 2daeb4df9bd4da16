"""What a model is: frozen parameters that start, advance and show a state."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import explain
from cidflow.models.streams import new_stream

MAX_SITES = 2**28
"""The largest lattice of a model: a snapshot must fit in one compressed chunk."""

LARGEST_SYMBOL = 32767
"""Of a 16-bit grid, whose most negative value marks a snapshot as unwritten."""

CONTROLS = ("density", "temperature")
LATTICE_DIMS = ("w", "z", "y", "x")
STACK_DIMS = ("model", *CONTROLS, "time", "seed", "frame")

WORK_PER_SECOND = 5e7
"""Roughly, in the unit of a kernel's budget: one lattice move."""


@dataclass
class State:
    """All that a run needs to go on. It is plain data, so a checkpoint needs no pickle."""

    arrays: dict[str, Array]
    stream: Array
    clock: float = 0.0
    """The time of the last move."""
    moves: int = 0
    """Rises with all work done, also work that takes no time, and so orders a run's states."""
    absorbed: bool = False
    """Whether the state will never change again."""


@dataclass(frozen=True)
class Snapshot:
    """A state as it is stored: an array for each of the model's fields, and its observables."""

    arrays: dict[str, Array]
    observables: dict[str, float]


@dataclass(frozen=True)
class Field:
    """The form of one array of a snapshot."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    attrs: dict[str, Any] = field(default_factory=dict)


class Model(pydantic.BaseModel):
    """A system and its parameters, apart from the one that a sweep varies."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )

    kind: ClassVar[str]
    """The name in sweep files and stores; ``"module:Class"`` unless the class sets it."""
    control: ClassVar[str] = "density"
    """The parameter that a sweep varies: ``"density"`` or ``"temperature"``."""
    observables: ClassVar[dict[str, str]] = {}
    """The numbers recorded with each snapshot, and a description of each."""

    _dtype: ClassVar[str] = "int16"
    _time_unit: ClassVar[str] = "cycles"
    _default_axes: ClassVar[dict[str, tuple[float, ...]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" not in cls.__dict__:
            cls.kind = f"{cls.__module__}:{cls.__qualname__}"

    def __init__(self, /, **parameters: Any) -> None:
        try:
            super().__init__(**parameters)
        except pydantic.ValidationError as error:
            keys = [*type(self).model_fields, "kind", self.control, "time", "seed"]
            raise explain(error, keys) from None

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _plain_value(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation is not bool
        ):
            raise ValueError("should not be true or false")
        return value

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid that is compressed."""

    def check(self, value: float) -> None:
        """Raise a ValueError if the control parameter cannot take this value."""
        check_range(self.control, value, 0, np.inf)

    def _start(self, value: float, seed: int) -> State:
        """The state at time 0 of the run with this control value and seed."""
        return self._initial(
            value, new_stream(self.kind, self._identity(), float(value), int(seed))
        )

    def _identity(self) -> dict[str, Any]:
        """The parameters that shape the dynamics, and so choose the random stream."""
        return self.model_dump()

    def _miniature(self) -> Self:
        """A small system that costs about as much per site, for forecasts."""
        return self

    def _active(self, shown: Array) -> Array | None:
        """Which sites of a stored grid, or which of its positions, are active, if any can be."""
        return None

    def _fields(self) -> dict[str, Field]:
        dims = LATTICE_DIMS[-len(self.shape) :]
        return {"grid": Field(dims, self.shape, self._dtype, {"long_name": "occupancy"})}

    @abstractmethod
    def _initial(self, value: float, stream: Array) -> State:
        """Draw an initial state from `stream`."""

    @abstractmethod
    def _advance(self, state: State, until: float, budget: int) -> bool:
        """Make the moves due by time `until`, in place, and say whether all were made.

        Returns early after about `budget` units of work, each worth one lattice move, but always
        makes some progress. Where it stops must not change what happens afterwards.
        """

    @abstractmethod
    def _observe(self, state: State) -> Snapshot:
        """Show the state, leaving it as it is."""


def fits_store(grid: Array) -> bool:
    """Whether every value of a numeric grid lies within ±`LARGEST_SYMBOL`."""
    return max(int(grid.max()), -int(grid.min())) <= LARGEST_SYMBOL


def steps_due(time: float, step: float) -> int:
    """The whole steps that fit in `time`, forgiving the rounding of both."""
    return int(min(time / step * (1 + 1e-14), 2**62))


def check_range(name: str, value: float, low: float, high: float, reason: str = "") -> None:
    if not low <= value <= high:
        limits = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} {value:g} is impossible: it must be {limits}{reason}")
