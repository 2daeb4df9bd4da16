"""How the rest of cidflow speaks to a model: it calls the protocol, and checks each answer."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from cidflow.core.axes import Control, default_unit
from cidflow.core.errors import InputError
from cidflow.core.fingerprint import CodeFingerprint
from cidflow.core.jit import Array
from cidflow.core.validation import check_name
from cidflow.models.base import Model, Snapshot, State
from cidflow.models.custom import CustomModel
from cidflow.models.fields import Field, complete_fields, conforming
from cidflow.models.streams import new_stream

_CYCLE = ("start", "cycle", "observe")


def is_built_in(model: Model) -> bool:
    return type(model).__module__.startswith("cidflow.")


def model_fingerprint(kind: type[Model]) -> CodeFingerprint:
    """All the user's code that decides a model's results."""
    steps = _CYCLE if issubclass(kind, CustomModel) else ("initial_state", "advance", "snapshot")
    building = ("__init__", "model_post_init", *kind.__pydantic_decorators__.model_validators)
    return CodeFingerprint(kind, (*steps, *building, "shape", "stream_parameters", "mark_active"))


def given_parameters(model: Model) -> dict[str, Any]:
    """Those that make the model again. The rest are defaults, or follow from these."""
    drawn = {name for name, field in type(model).model_fields.items() if field.default_factory}
    return model.model_dump(include=model.model_fields_set | drawn)


def control_of(kind: type[Model]) -> Control:
    unit = default_unit(kind.control) if kind.control_unit is None else kind.control_unit
    return Control(kind.control, kind.control_description, unit)


class Dynamics:
    """One model, ready to run."""

    def __init__(self, model: Model) -> None:
        self.model = model
        # A subclass of CustomModel is free to use the names of the three methods for its own ends.
        self._class: Any = CustomModel if isinstance(model, CustomModel) else type(model)
        self._declared = self._declared_fields()
        self.fields = dict(self._declared)
        # Reading a store imports no user's class, so its marks are stored.
        if (
            not is_built_in(model)
            and self._overrides("mark_active")
            and not self._marks_for_itself()
        ):
            active = (
                Field.per_particle("active")
                if "positions" in self.fields
                else Field.grid(model.shape, "active", "int8")
            )
            self.fields = complete_fields({**self._as_declared(), "active": active})

    @property
    def time_unit(self) -> str:
        return self.model.time_unit if isinstance(self.model.time_unit, str) else Model.time_unit

    def miniature(self) -> "Dynamics":
        return Dynamics(self.model.miniature()) if self._overrides("miniature") else self

    def start(self, value: float, seed: int) -> State:
        """The state at time 0 of the run with this control value and seed."""
        model = self.model
        stream = new_stream(model.kind, self._stream_parameters(), float(value), int(seed))
        state = self._class.initial_state(model, value, stream)
        if not isinstance(state, State):
            raise TypeError(f"initial_state must return a State, got {type(state).__name__}")
        return state

    def advance(self, state: State, until: float, budget: int) -> bool:
        if state.absorbed:
            return True
        moves, reached = state.moves, self._class.advance(self.model, state, until, budget)
        if not isinstance(reached, bool | np.bool_):
            raise TypeError("advance must return whether the state has reached `until`")
        if not (reached or state.moves > moves or is_built_in(self.model)):
            raise ValueError("advance must add the work that it does to state.moves")
        return bool(reached)

    def snapshot(self, state: State) -> Snapshot:
        shown, names = self._class.snapshot(self.model, state), list(self.model.observables)
        if not isinstance(shown, Snapshot):
            raise TypeError(f"snapshot must return a Snapshot, got {type(shown).__name__}")
        found, wanted = [*shown.arrays, *shown.observables], [*self._declared, *names]
        if set(found) != set(wanted):
            raise TypeError(
                f"a snapshot must come with the keys {wanted}, got {found}; declare further "
                "arrays in snapshot_fields, and numbers in observables"
            )
        arrays: dict[str, Array] = conforming(shown.arrays, self._declared)
        if len(self.fields) > len(arrays):
            arrays = conforming({**arrays, "active": self.model.mark_active(arrays)}, self.fields)
        return Snapshot(arrays, {name: float(shown.observables[name]) for name in names})

    def _marks_for_itself(self) -> bool:
        """Whether a method of that name is only a helper of the model's own cycle."""
        kind = type(self.model)
        named = "arrays" in inspect.signature(kind.mark_active).parameters
        return not named and "mark_active" in CodeFingerprint(kind, _CYCLE).digests

    def _overrides(self, hook: str) -> bool:
        kind = type(self.model)
        return hook not in kind.model_fields and getattr(kind, hook) is not getattr(Model, hook)

    def _stream_parameters(self) -> dict[str, Any]:
        own = self._overrides("stream_parameters")
        return self.model.stream_parameters() if own else self.model.model_dump()

    def _as_declared(self) -> dict[str, Field]:
        model = self.model
        if callable(model.shape):
            raise InputError("shape must be a property; put @property above it")
        declared: Any = model.snapshot_fields if self._overrides("snapshot_fields") else {}
        declared = declared() if callable(declared) else declared
        if not (isinstance(declared, Mapping) and all(type(f) is Field for f in declared.values())):
            raise InputError("snapshot_fields must return a dict from names to Fields")
        return {"grid": Field.grid(model.shape, "occupancy"), **declared}

    def _declared_fields(self) -> dict[str, Field]:
        fields = complete_fields(self._as_declared())
        dims = [dim for form in fields.values() for dim in form.dims]
        for name in fields.keys() - {"grid"}:
            check_name(name, "a field", [*dims, *self.model.observables])
        if fields["grid"].shape != tuple(self.model.shape):
            raise InputError(f'the field "grid" must have the model\'s shape, {self.model.shape}')
        return fields
