"""A Python model, built in or the user's own, as a source of snapshots."""

import dataclasses
import functools
import pickle
from dataclasses import dataclass
from typing import Any

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError
from cidflow.core.fingerprint import INTERPRETER_TAG, CodeFingerprint
from cidflow.core.user_code import pickle_with_code
from cidflow.models.base import Model
from cidflow.models.fields import Field
from cidflow.models.protocol import Dynamics, explicit_parameters, is_built_in, model_fingerprint
from cidflow.sources.base import Cost, MeasureFunction, SliceFunction, Source
from cidflow.sources.model.cost import forecast_cost, forecast_memory
from cidflow.sources.model.film import FILM, Film
from cidflow.sources.model.slice_runner import SliceRunner
from cidflow.sources.slice_context import SliceContext
from cidflow.store.format.code_record import CodeRecord
from cidflow.store.format.model_entry import StoredModel


@dataclass(frozen=True)
class Simulation(Source):
    """A model, swept over its own control or over one of its parameters."""

    model: Model
    control: str
    """The name of what the sweep varies."""
    fixed: float | None = None
    """If the sweep varies a parameter, the value at which the model's own control is held."""
    film: Film | None = None
    trial_record: CodeRecord | None = None
    """The record of a user's code together with a trial run, once there has been one."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached properties, which hold functions that cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def fields(self) -> dict[str, Field]:
        if self.film is None:
            return dict(self._dynamics.fields)
        return {**self._dynamics.fields, FILM: self.film.field}

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that all its runs share."""
        if self.fixed is None:
            return self.model.model_dump()
        return {**self.model.model_dump(exclude={self.control}), self.model.control: self.fixed}

    @functools.cached_property
    def fingerprint(self) -> CodeFingerprint | None:
        """The fingerprint of a user's code. A built-in model, which never changes, has none."""
        return None if is_built_in(self.model) else model_fingerprint(type(self.model))

    @functools.cached_property
    def pickled(self) -> bytes:
        """It as bytes, so that the scheduler never has to import a user's class."""
        arguments = self.model, self.control, self.fixed, self.film
        return pickle_with_code(arguments, [type(self.model)])

    def dynamics_at(self, value: float) -> tuple[Dynamics, float]:
        """Return the dynamics and the model's own control, for a value of the sweep's control."""
        if self.fixed is None:
            return self._dynamics, value
        parameters = {**explicit_parameters(self.model), self.control: value}
        return Dynamics(type(self.model)(**parameters)), self.fixed

    def check(self, values: tuple[float, ...]) -> None:
        """Raise an InputError unless the model can be swept over these values."""
        fields = self._dynamics.fields
        for value in values:
            dynamics, model_value = self.dynamics_at(value)
            dynamics.model.check(model_value)
            if dynamics.fields != fields:
                raise InputError(
                    f"{self.control} changes the form of a snapshot, so it cannot be the control; "
                    "give it as a list of the model's parameters instead"
                )
        if self.control in fields or any(self.control in field.dims for field in fields.values()):
            raise InputError(
                f'the control cannot be named "{self.control}", as part of a snapshot is'
            )

    def allows(self, value: float) -> bool:
        try:
            self.check((value,))
        except InputError:  # The control may have to be a whole number.
            return False
        return True

    def table(self) -> dict[str, Any]:
        return {"kind": self.model.kind, **self.parameters, **self._settings}

    def entry(self, axes: Axes) -> StoredModel:
        code_record = self.trial_record
        if code_record is None and self.fingerprint is not None:
            code_record = CodeRecord(self.fingerprint.digests, INTERPRETER_TAG)
        stored = StoredModel(
            kind=self.model.kind,
            parameters=self.parameters,
            fields=self.fields,
            observables=self.model.observables,
            time_unit=self._dynamics.time_unit,
            settings=self._settings,
            code_record=code_record,
        )
        return stored.with_request(axes)

    def slice_function(self, value: float, seed: int) -> SliceFunction:
        return functools.partial(_run_slice, self.pickled)

    def cost(self, value: float, until: float, measure: MeasureFunction) -> Cost:
        dynamics, model_value = self.dynamics_at(value)
        return forecast_cost(dynamics, model_value, until, self.film, measure)

    def memory(self, value: float, measure: MeasureFunction) -> float:
        dynamics, model_value = self.dynamics_at(value)
        return forecast_memory(dynamics, model_value, self.film, measure)

    @property
    def _settings(self) -> dict[str, Any]:
        return {FILM: self.film.table} if self.film else {}

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.model)


@functools.lru_cache(maxsize=64)
def unpickle_simulation(data: bytes) -> Simulation:
    """Rebuild a simulation from its `pickled` bytes, once in each process."""
    return Simulation(*pickle.loads(data))


def _run_slice(pickled: bytes, context: SliceContext) -> None:
    simulation = unpickle_simulation(pickled)
    dynamics, model_value = simulation.dynamics_at(context.files.value)
    SliceRunner(dynamics, model_value, simulation.film, context).run()
