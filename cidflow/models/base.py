"""`Model`, the base class of every model, with the `State` and `Snapshot` that its methods use.

A model holds only frozen parameters. Everything that changes during a run is in a `State`, which
the engine checkpoints. `cidflow.models.protocol` calls a model's methods and checks their results.
"""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.axes import is_collection
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.core.validation import check_control_name, check_name, explain_validation_error
from cidflow.models.definitions import Definition
from cidflow.models.fields import Field

WORK_PER_SECOND = 5e7
"""Approximate units of work per second. A unit of `Model.advance`'s budget is one lattice move."""

MAX_STEPS = 2**62
"""The step count that stands for "no limit". It fits in a kernel's signed 64-bit integer."""


@dataclass
class State:
    """Everything that a run needs in order to continue.

    `Model.initial_state` creates a state, and `Model.advance` changes it in place. A checkpoint
    stores exactly these attributes. They are plain data, so a checkpoint needs no pickle.

    Parameters
    ----------
    arrays : dict of str to numpy.ndarray
        The model's variables, by name. Include the value of the control if `Model.advance`
        needs it.
    stream : numpy.ndarray of uint64
        The state of the run's random number generator. See `cidflow.models.streams`.
    clock : float, default 0.0
        The time of the last move, in the model's `time_unit`.
    moves : int, default 0
        A counter that increases with all work done, including work that takes no simulated time,
        such as a warm-up. It determines which of two states of a run is the later one.
    absorbed : bool, default False
        Whether the state will never change again. An absorbed state is not advanced, and serves
        for all later snapshots.

    Examples
    --------
    >>> import numpy as np
    >>> from cidflow.models import State
    >>> stream = np.random.SFC64(0).state["state"]["state"]  # In a sweep, cidflow supplies this.
    >>> state = State({"spins": np.ones((8, 8), np.int8)}, stream)
    >>> state.clock, state.moves, state.absorbed
    (0.0, 0, False)
    """

    arrays: dict[str, Array]
    stream: Array
    clock: float = 0.0
    moves: int = 0
    absorbed: bool = False


@dataclass(frozen=True)
class Snapshot:
    """The arrays and observables that are measured and stored at one time of a run.

    Parameters
    ----------
    arrays : dict of str to numpy.ndarray
        The lattice to compress, under the name ``"grid"``, and one array for each other field
        that `Model.snapshot_fields` declares.
    observables : dict of str to float, optional
        One number for each name in `Model.observables`. Empty by default.

    Examples
    --------
    >>> import numpy as np
    >>> from cidflow.models import Snapshot
    >>> grid = np.array([1, 0, 0, 1])
    >>> Snapshot({"grid": grid}, {"coverage": float(grid.mean())}).observables
    {'coverage': 0.5}
    """

    arrays: dict[str, Array]
    observables: dict[str, float] = field(default_factory=dict)


class Model(pydantic.BaseModel, metaclass=Definition):
    """The base class of all models: a system's dynamics and its fixed parameters.

    A subclass must define `shape`, `initial_state`, `advance` and `snapshot`. Its annotated
    attributes, such as ``size: int = 64``, are its parameters. They must be numbers, strings or
    booleans, are passed by keyword, and cannot be changed afterwards. The *control*, which a sweep
    varies, is not a parameter: each run receives its value in `initial_state`.

    A run must depend only on the parameters, the control and the random stream. Keep everything
    that changes in the `State`, and draw every random number from the state's stream. The run then
    gives the same result however often it is stopped and resumed.

    Attributes
    ----------
    kind : str
        The model's name in sweep files and stores. It is ``"module:Class"`` unless the class sets
        it. It is part of the seed of every run.
    control : str, default "density"
        The name of the quantity that a sweep varies.
    control_description : str, default ""
        A description of the control, for the axes of plots.
    control_unit : str or None, default None
        The unit of the control. With None it has no unit, except that a temperature is in J/k_B.
    time_unit : str, default "cycles"
        The unit of time.
    observables : dict of str to str, default {}
        The name and description of each number that is recorded with a snapshot.
    default_axes : dict of str to tuple of float, default {}
        The times (under ``"time"``) or values of the control (under its name) to use when a sweep
        gives none.

    See Also
    --------
    CustomModel : A simpler base class, for models that advance in whole cycles.

    Notes
    -----
    ``docs/model-classes.md`` describes both base classes, and has an example that uses Numba.

    Examples
    --------
    Drops fall on random sites of a line, at a rate that the sweep varies:

    >>> import numpy as np
    >>> from cidflow.models import Model, Snapshot, State, streams
    >>> class Rain(Model):
    ...     control = "rate"
    ...     size: int = 1000
    ...
    ...     @property
    ...     def shape(self):
    ...         return (self.size,)
    ...
    ...     def initial_state(self, rate, stream):
    ...         return State({"wet": np.zeros(self.size, np.int8), "rate": np.array(rate)}, stream)
    ...
    ...     def advance(self, state, until, budget):
    ...         rate = float(state.arrays["rate"])
    ...         due = int(until * rate) - state.moves
    ...         drops = min(due, budget)
    ...         sites = (self.size * streams.uniforms(drops, state.stream)).astype(int)
    ...         state.arrays["wet"][sites] = 1
    ...         state.moves += drops
    ...         state.clock = state.moves / rate
    ...         return drops == due
    ...
    ...     def snapshot(self, state):
    ...         return Snapshot({"grid": state.arrays["wet"]})

    Pass ``Rain()`` to a `cidflow.Sweep`, or call its methods yourself to test them:

    >>> model = Rain(size=100)
    >>> state = model.initial_state(10.0, np.random.SFC64(0).state["state"]["state"])
    >>> model.advance(state, until=5.0, budget=30), state.clock
    (False, 3.0)
    >>> model.advance(state, until=5.0, budget=30), state.clock
    (True, 5.0)
    """

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_default=True,
        protected_namespaces=(),
    )

    kind: ClassVar[str]
    control: ClassVar[str] = "density"
    control_description: ClassVar[str] = ""
    control_unit: ClassVar[str | None] = None
    time_unit: ClassVar[str] = "cycles"
    observables: ClassVar[dict[str, str]] = {}
    default_axes: ClassVar[dict[str, tuple[float, ...]]] = {}

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid that is compressed, in 1 to 4 dimensions."""

    @abstractmethod
    def initial_state(self, value: float, stream: Array) -> State:
        """Create the state of a run at time 0.

        Parameters
        ----------
        value : float
            The value of the control.
        stream : numpy.ndarray of uint64
            The run's random stream. Draw from it with `cidflow.models.streams`, and put it into
            the state.

        Returns
        -------
        State
            The initial state.
        """

    @abstractmethod
    def advance(self, state: State, until: float, budget: int) -> bool:
        """Make the moves that are due by a given time, changing the state in place.

        An implementation keeps ``state.clock`` up to date, adds its work to ``state.moves``, and
        sets ``state.absorbed`` once nothing can move.

        Parameters
        ----------
        state : State
            The state to advance.
        until : float
            The time to reach, in the model's `time_unit`.
        budget : int
            The approximate amount of work after which to return early, in units of 20 ns. Every
            call must make some progress, and the point at which it stops must not affect the rest
            of the run.

        Returns
        -------
        bool
            True if all the moves due by `until` have been made. After False, the method is called
            again.
        """

    @abstractmethod
    def snapshot(self, state: State) -> Snapshot:
        """Return the arrays and observables of a state, without changing the state.

        Parameters
        ----------
        state : State
            The state to observe.

        Returns
        -------
        Snapshot
            The ``"grid"``, every other declared field, and every observable.
        """

    def snapshot_fields(self) -> dict[str, Field]:
        """Declare the arrays that a snapshot holds.

        Returns
        -------
        dict of str to Field
            The fields by name; empty by default. Unless ``"grid"`` is declared here, it is a
            lattice of 16-bit symbols with the model's `shape`.
        """
        return {}

    def mark_active(self, arrays: Mapping[str, Array]) -> Array | None:
        """Mark the active particles or sites of a snapshot, so that plots can highlight them.

        For your own model, the marks are stored with each snapshot as the field ``"active"``.

        Parameters
        ----------
        arrays : mapping of str to numpy.ndarray
            The snapshot's arrays.

        Returns
        -------
        numpy.ndarray of bool or None
            One flag per particle or, if the snapshot has no positions, one per site of the grid.
            The default, None, means that the model does not define activity.
        """
        return None

    def miniature(self) -> Self:
        """Return a small version of the model, for cost forecasts and trial runs.

        Returns
        -------
        Model
            A model that costs about as much per site, such as
            ``self.model_copy(update={"size": 32})``. By default it is the model itself.
        """
        return self

    def stream_parameters(self) -> dict[str, Any]:
        """Return the parameters that seed a run's random stream.

        Leave out a parameter that affects only how the state is observed, such as a number of
        bins. Models that differ only in that parameter then follow the same trajectory.

        Returns
        -------
        dict
            The parameters' values by name; all of them by default.
        """
        return self.model_dump()

    def check(self, value: float) -> None:
        """Check that the control can take a value.

        By default, a density or a temperature must not be negative, and any other control can
        take any value.

        Parameters
        ----------
        value : float
            The value of the control.

        Raises
        ------
        ValueError
            If the value is impossible for this model.
        """
        if self.control in ("density", "temperature"):
            check_range(self.control, value, 0, np.inf)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" not in cls.__dict__:
            cls.kind = f"{cls.__module__}:{cls.__qualname__}"

    def __new__(cls, /, *values: object, **parameters: object) -> Self:
        check_complete(cls)
        return super().__new__(cls)

    def __init__(self, /, *values: object, **parameters: object) -> None:
        class_name = type(self).__name__
        parameter_names = list(type(self).model_fields)
        if values:
            raise InputError(
                f"give {class_name} its parameters by name: {', '.join(parameter_names)}"
            )
        try:
            super().__init__(**parameters)
        except pydantic.ValidationError as error:
            for key, value in parameters.items():
                if key == self.control or (key in parameter_names and is_collection(value)):
                    raise InputError(
                        f"to sweep over {key}, give it to the sweep: "
                        f"Sweep({class_name}(), {key}=[...])"
                    ) from None
            valid_keys = [*parameter_names, "kind", self.control, "time", "seed"]
            raise explain_validation_error(error, valid_keys) from None
        except pydantic.PydanticUserError:
            raise InputError(f"{class_name}: the type of a parameter is not defined") from None

    # Positional arguments are accepted only to be rejected with a clear message. Hide them from
    # the signature that Pydantic builds for help().
    __init__.__signature__ = inspect.signature(lambda self, /, **parameters: None)  # type: ignore[attr-defined]

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise InputError(
                f"cannot set {name}: a model never changes; keep all that does in its state"
            )
        super().__setattr__(name, value)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _plain_value(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        """Convert a NumPy scalar to a Python one, and reject a boolean given for another type."""
        if isinstance(value, np.generic):
            value = value.item()
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation is not bool
        ):
            raise ValueError("should not be true or false")
        return value

    @pydantic.model_validator(mode="after")
    def _check_definition(self) -> Self:
        """Check that the control, the observables and the parameters can all be stored."""
        check_control_name(self.control)
        if not isinstance(self.observables, dict):
            raise ValueError(
                'observables must map names to descriptions: {"walls": "wall density"}'
            )
        for text in (self.control_description, self.control_unit):
            if not isinstance(text, str | None):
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


def check_complete(model_class: type[Model]) -> None:
    """Raise an InputError that lists the abstract methods that a class has left undefined."""
    if inspect.isabstract(model_class):
        missing = ", ".join(sorted(model_class.__abstractmethods__))
        raise InputError(f"{model_class.kind} must define {missing}")


def steps_due(time: float, step: float) -> int:
    """Return the number of whole steps that fit in `time`, up to `MAX_STEPS`.

    A small tolerance absorbs rounding errors, so that a time of 0.3 holds three steps of 0.1.
    """
    return int(min(time / step * (1 + 1e-14), MAX_STEPS))


def check_range(name: str, value: float, low: float, high: float, reason: str = "") -> None:
    """Raise an InputError unless ``low <= value <= high``. `reason` is appended to its message."""
    if not low <= value <= high:
        limits = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} {value:g} is impossible: it must be {limits}{reason}")
