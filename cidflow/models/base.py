"""The protocol of every model, built in or not: frozen parameters that start, advance and show."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.axes import is_collection
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import check_control_name, check_name, explain_validation_error
from cidflow.models.definitions import Definition
from cidflow.models.fields import Field

WORK_PER_SECOND = 5e7
"""Roughly, in the unit of a kernel's budget: one lattice move."""


@dataclass
class State:
    """All that a run needs to go on. It is plain data, so a checkpoint needs no pickle."""

    arrays: dict[str, Array]
    stream: Array
    """The random stream's words; see `cidflow.models.streams`."""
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
    observables: dict[str, float] = field(default_factory=dict)


class Model(pydantic.BaseModel, metaclass=Definition):
    """A system and its parameters, apart from the one that a sweep varies.

    Annotated attributes are the parameters. Define `shape`, `initial_state`, `advance` and
    `snapshot`; the rest is optional. `CustomModel` is the easier way, and
    ``docs/model-classes.md`` describes both.
    """

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_default=True,
        protected_namespaces=(),
    )

    kind: ClassVar[str]
    """The name in sweep files and stores; ``"module:Class"`` unless the class sets it."""
    control: ClassVar[str] = "density"
    """The name of the parameter that a sweep varies."""
    control_description: ClassVar[str] = ""
    control_unit: ClassVar[str | None] = None
    """By default there is none, except that a temperature is in J/k_B."""
    time_unit: ClassVar[str] = "cycles"
    observables: ClassVar[dict[str, str]] = {}
    """The numbers recorded with each snapshot, and a description of each."""
    default_axes: ClassVar[dict[str, tuple[float, ...]]] = {}
    """The times, or values of the control, to use where a sweep gives none."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid that is compressed."""

    @abstractmethod
    def initial_state(self, value: float, stream: Array) -> State:
        """Draw the state at time 0, for this value of the control, from `stream`."""

    @abstractmethod
    def advance(self, state: State, until: float, budget: int) -> bool:
        """Make the moves due by time `until`, in place, and say whether all were made.

        Return early after about `budget` units of work, of 20 ns each, but always make some
        progress. Where it stops must not change what happens afterwards.
        """

    @abstractmethod
    def snapshot(self, state: State) -> Snapshot:
        """Show the state, leaving it as it is."""

    def snapshot_fields(self) -> dict[str, Field]:
        """What a snapshot holds. Unless it is named here, ``grid`` is 16-bit symbols of `shape`."""
        return {}

    def mark_active(self, arrays: Mapping[str, Array]) -> Array | None:
        """Which particles of a snapshot are active, or if it has none, which sites of its grid."""
        return None

    def miniature(self) -> Self:
        """A small system that costs about as much per site, for forecasts and trial runs."""
        return self

    def stream_parameters(self) -> dict[str, Any]:
        """The parameters that choose the random stream. Leave out those that only affect a view."""
        return self.model_dump()

    def check(self, value: float) -> None:
        """Raise a ValueError if the control cannot take this value."""
        if self.control in ("density", "temperature"):
            check_range(self.control, value, 0, np.inf)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" not in cls.__dict__:
            cls.kind = f"{cls.__module__}:{cls.__qualname__}"

    def __new__(cls, /, *values: Any, **parameters: Any) -> Self:
        check_complete(cls)
        return super().__new__(cls)

    def __init__(self, /, *values: Any, **parameters: Any) -> None:
        name, known = type(self).__name__, list(type(self).model_fields)
        if values:
            raise InputError(f"give {name} its parameters by name: {', '.join(known)}")
        try:
            super().__init__(**parameters)
        except pydantic.ValidationError as error:
            for key, value in parameters.items():
                if key == self.control or (key in known and is_collection(value)):
                    raise InputError(
                        f"to sweep over {key}, give it to the sweep: Sweep({name}(), {key}=[...])"
                    ) from None
            raise explain_validation_error(
                error, [*known, "kind", self.control, "time", "seed"]
            ) from None
        except pydantic.PydanticUserError:
            raise InputError(f"{name}: the type of a parameter is not defined") from None

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise InputError(
                f"cannot set {name}: a model never changes; keep all that does in its state"
            )
        super().__setattr__(name, value)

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

    @pydantic.model_validator(mode="after")
    def _check_definition(self) -> Self:
        check_control_name(self.control)
        if not isinstance(self.observables, dict):
            raise ValueError(
                'observables must map names to descriptions: {"walls": "wall density"}'
            )
        if not all(
            isinstance(t, str | None) for t in (self.control_description, self.control_unit)
        ):
            raise ValueError("control_description and control_unit must be text")
        parameters = type(self).model_fields
        if self.control in parameters:
            raise ValueError(
                f"{self.control} is the control, so it cannot be a parameter too; each run is "
                "given its value when it starts"
            )
        for name in (*parameters, *self.observables):
            check_name(name, "a parameter or an observable", taken=(self.control, "check"))
        for name in parameters:
            if not isinstance(getattr(self, name), bool | int | float | str | None):
                raise ValueError(f"the parameter {name} must be a number, a string or a boolean")
        return self


def check_complete(kind: type[Model]) -> None:
    if inspect.isabstract(kind):
        raise InputError(f"{kind.kind} must define {', '.join(sorted(kind.__abstractmethods__))}")


def steps_due(time: float, step: float) -> int:
    """The whole steps that fit in `time`, forgiving the rounding of both."""
    return int(min(time / step * (1 + 1e-14), 2**62))


def check_range(name: str, value: float, low: float, high: float, reason: str = "") -> None:
    if not low <= value <= high:
        limits = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} {value:g} is impossible: it must be {limits}{reason}")
