"""The interface through which the rest of cidflow runs a model.

`Dynamics` calls a model's methods and validates what they return, so that a mistake in a user's
class raises a clear error before anything is stored. The functions describe a model for the
store's manifest.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from cidflow.core.axes import Control, default_unit
from cidflow.core.errors import InputError
from cidflow.core.fingerprint import CodeFingerprint
from cidflow.core.validation import check_name
from cidflow.models.base import Model, Snapshot, State
from cidflow.models.custom import CustomModel
from cidflow.models.fields import Field, complete_fields, conform_arrays
from cidflow.models.streams import new_stream

# The methods that define the dynamics in a subclass of each base class.
_MODEL_METHODS = ("initial_state", "advance", "snapshot")
_CUSTOM_MODEL_METHODS = ("start", "cycle", "observe")


def is_built_in(model: Model) -> bool:
    """Return whether the model's class is part of cidflow."""
    return type(model).__module__.startswith("cidflow.")


def model_fingerprint(model_class: type[Model]) -> CodeFingerprint:
    """Return the fingerprint of all the user's code that determines a model's results."""
    dynamics = _CUSTOM_MODEL_METHODS if issubclass(model_class, CustomModel) else _MODEL_METHODS
    validators = model_class.__pydantic_decorators__.model_validators
    construction = ("__init__", "model_post_init", *validators)
    return CodeFingerprint(
        model_class, (*dynamics, *construction, "shape", "stream_parameters", "mark_active")
    )


def explicit_parameters(model: Model) -> dict[str, Any]:
    """Return the parameters that are needed to construct an equal model.

    They are those that the caller set, and those from a default factory, which may return another
    value next time. The others are fixed defaults, or are derived from these.
    """
    from_factory = {
        name for name, field in type(model).model_fields.items() if field.default_factory
    }
    return model.model_dump(include=model.model_fields_set | from_factory)


def control_of(model_class: type[Model]) -> Control:
    """Return the name, description and unit of the quantity that a sweep varies for this class."""
    unit = model_class.control_unit
    if unit is None:
        unit = default_unit(model_class.control)
    return Control(model_class.control, model_class.control_description, unit)


class Dynamics:
    """A wrapper that runs one model and validates what its methods return.

    A user's class may use the name of an optional member of `Model`, such as `miniature` or
    `time_unit`, for a parameter. The wrapper then falls back on the default behaviour.

    Attributes
    ----------
    model : Model
        The wrapped model.
    fields : dict of str to Field
        The fields of a snapshot: those that the model declares and, if a user's model defines
        `Model.mark_active`, the field ``"active"``.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        # A subclass of CustomModel may use the names in _MODEL_METHODS for other purposes, so
        # those methods are looked up on CustomModel itself.
        self._protocol_class: Any = CustomModel if isinstance(model, CustomModel) else type(model)
        self._model_fields = self._validated_fields()
        self.fields = dict(self._model_fields)
        if self._stores_active_field():
            if "positions" in self.fields:
                active = Field.per_particle("active")
            else:
                active = Field.grid(model.shape, "active", "int8")
            self.fields = complete_fields({**self._declared_fields(), "active": active})

    @property
    def time_unit(self) -> str:
        """The model's unit of time."""
        return self.model.time_unit if isinstance(self.model.time_unit, str) else Model.time_unit

    def miniature(self) -> "Dynamics":
        """Return the dynamics of the model's small version, or `self` if it defines none."""
        return Dynamics(self.model.miniature()) if self._overrides("miniature") else self

    def start(self, value: float, seed: int) -> State:
        """Return the state at time 0 of the run with this control value and seed."""
        stream = new_stream(self.model.kind, self._stream_parameters(), float(value), int(seed))
        state = self._protocol_class.initial_state(self.model, value, stream)
        if not isinstance(state, State):
            raise TypeError(f"initial_state must return a State, got {type(state).__name__}")
        return state

    def advance(self, state: State, until: float, budget: int) -> bool:
        """Advance the state as `Model.advance` does, and return whether it has reached `until`."""
        if state.absorbed:
            return True
        moves_before = state.moves
        reached = self._protocol_class.advance(self.model, state, until, budget)
        if not isinstance(reached, bool | np.bool_):
            raise TypeError("advance must return whether the state has reached `until`")
        if not (reached or state.moves > moves_before or is_built_in(self.model)):
            raise ValueError("advance must add the work that it does to state.moves")
        return bool(reached)

    def snapshot(self, state: State) -> Snapshot:
        """Return the model's snapshot of a state, with arrays that conform to `fields`."""
        snapshot = self._protocol_class.snapshot(self.model, state)
        if not isinstance(snapshot, Snapshot):
            raise TypeError(f"snapshot must return a Snapshot, got {type(snapshot).__name__}")
        keys = [*snapshot.arrays, *snapshot.observables]
        expected_keys = [*self._model_fields, *self.model.observables]
        if set(keys) != set(expected_keys):
            raise TypeError(
                f"a snapshot must come with the keys {expected_keys}, got {keys}; declare further "
                "arrays in snapshot_fields, and numbers in observables"
            )
        arrays = conform_arrays(snapshot.arrays, self._model_fields)
        if len(self.fields) > len(arrays):  # The extra field is "active".
            active = self.model.mark_active(arrays)
            arrays = conform_arrays({**arrays, "active": active}, self.fields)
        observables = {name: float(snapshot.observables[name]) for name in self.model.observables}
        return Snapshot(arrays, observables)

    def _overrides(self, method: str) -> bool:
        """Return whether the class redefines an optional method, other than as a parameter."""
        model_class = type(self.model)
        if method in model_class.model_fields:
            return False
        return getattr(model_class, method) is not getattr(Model, method)

    def _stores_active_field(self) -> bool:
        """Return whether the result of `mark_active` is stored with each snapshot.

        A built-in model's marks can be recomputed for a plot. A user's marks must be stored,
        because reading a store never imports the user's class.
        """
        return (
            not is_built_in(self.model)
            and self._overrides("mark_active")
            and not self._mark_active_is_helper()
        )

    def _mark_active_is_helper(self) -> bool:
        """Return whether `mark_active` is an unrelated helper method that only shares the name.

        It is taken for a helper if it has no parameter called ``arrays``, and the model's own
        `start`, `cycle` or `observe` uses it.
        """
        model_class = type(self.model)
        if "arrays" in inspect.signature(model_class.mark_active).parameters:
            return False
        return "mark_active" in CodeFingerprint(model_class, _CUSTOM_MODEL_METHODS).digests

    def _stream_parameters(self) -> dict[str, Any]:
        if self._overrides("stream_parameters"):
            return self.model.stream_parameters()
        return self.model.model_dump()

    def _declared_fields(self) -> dict[str, Field]:
        """Return the fields as the model declares them, with the default grid if it has none."""
        model = self.model
        if callable(model.shape):
            raise InputError("shape must be a property; put @property above it")
        declared: Any = model.snapshot_fields if self._overrides("snapshot_fields") else {}
        if callable(declared):  # It may also be a property.
            declared = declared()
        if not isinstance(declared, Mapping) or any(
            type(field) is not Field for field in declared.values()
        ):
            raise InputError("snapshot_fields must return a dict from names to Fields")
        return {"grid": Field.grid(model.shape, "occupancy"), **declared}

    def _validated_fields(self) -> dict[str, Field]:
        """Return the declared fields, completed, after checking their names and the grid."""
        fields = complete_fields(self._declared_fields())
        dims = [dim for field in fields.values() for dim in field.dims]
        for name in fields.keys() - {"grid"}:
            check_name(name, "a field", taken=[*dims, *self.model.observables])
        if fields["grid"].shape != tuple(self.model.shape):
            raise InputError(f'the field "grid" must have the model\'s shape, {self.model.shape}')
        return fields
