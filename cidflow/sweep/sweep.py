"""`Sweep`: the public description of what to run, validated as a whole before anything runs.

This module also has the functions with which other layers accept, copy and pickle a sweep.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from cidflow.core.axes import (
    STANDARD_CONTROLS,
    Axes,
    check_point_count,
    is_collection,
    parse_axis,
)
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.text import read_toml
from cidflow.core.user_code import pickle_with_code
from cidflow.core.validation import error_context
from cidflow.models.base import Model
from cidflow.models.registry import MODELS
from cidflow.sources.base import Source
from cidflow.sources.model.film import FILM
from cidflow.sources.model.simulation import Simulation
from cidflow.sources.patterns import Listing, format_paths
from cidflow.store.retention import check_keep
from cidflow.sweep.arguments import (
    SETTING_KEYS,
    SWEEP_KEYS,
    defensive_copy,
    model_tables,
    resolve_control,
)
from cidflow.sweep.display import format_html, format_size
from cidflow.sweep.measurement_parsing import parse_measurements
from cidflow.sweep.measurements import FILM_RATES, Compression, FilmRate, UserFunction
from cidflow.sweep.parse import (
    EXTERNAL_KINDS,
    MAX_MODELS,
    ONLY_MODELS_CAN_BE_FILMED,
    SweepContext,
    model_parts,
    pop_axes,
)
from cidflow.sweep.plan import Part, Plan
from cidflow.sweep.presets import preset_names, preset_path

MAX_RUNS = 1_000_000
"""The largest number of runs in one sweep."""

_UNTIL_CHOICES = ("end", "settled")


class Sweep:
    """A set of models, and the control values, times and seeds at which to run them.

    A sweep has one run for each model, control value and seed, and each run has a snapshot at each
    time. Creating a sweep validates it but computes nothing; pass it to `run` or `submit` for that.
    The arguments are the keys of a sweep file, and take the same values.

    Parameters
    ----------
    models : Model, iterable of Model, or dict
        One model; a list of models, which are labelled by their kinds; or a dict from labels to
        models or to tables. A table is a dict with ``kind`` (a name or a class, by default the
        label), the model's parameters, and any axes of its own. A list of values for a parameter
        creates one model for each value.
    control : str or dict, optional
        The name of the parameter to vary, or ``{"name": ..., "description": ..., "unit": ...}``.
        By default it is the control that the models' classes declare, such as ``"density"``.
    time : array_like or dict, optional
        The times of the snapshots, in each model's unit of time. Give a list, or
        ``{"stop": ..., "per_decade": ...}`` for 0 followed by logarithmically spaced times from 1.
        It is required unless every model has times of its own.
    seed : int or iterable of int, default 1
        A list of seeds, or a number n for the seeds 0 to n - 1.
    estimators : str or iterable of str, default ()
        Estimators to apply in addition to LZ77. Each adds a variable to the results, such as
        ``cid_context``.
    measurements : dict, optional
        Further variables of the results, by name. Each is a function from a snapshot to a number,
        or a dict with the arguments of `remeasure` that define a measurement.
    keep : {"all", "last", "none"}, optional
        Which snapshots are kept in the store: all of them (the default), the last of each run, or
        none. The choice does not affect the results.
    film : dict, optional
        Record a film at each time, as in ``{"frames": 1000, "interval": 1}``, where the interval is
        in the model's unit of time. The results then include ``entropy_rate`` and
        ``entropy_production``. A model's table may have a film of its own.
    until : {"end", "settled"}, optional
        With ``"settled"``, a run stops early once its values have been constant for a decade of
        time, unless it is next to a transition. The default, ``"end"``, runs to the last time.
    least_time : float, optional
        The time before which no run is stopped early. The default is a thousandth of the last time.
    **values : array_like, dict or scalar
        The values of the control, under its name, as in ``density=[0.6, 0.7]``. Give a list, or
        ``{"start": ..., "stop": ..., "num": ...}`` for evenly spaced values. Any other name sets a
        parameter of every model that has the parameter and does not set it itself.

    Raises
    ------
    InputError
        If a key is unknown or has no effect, a value is invalid, or the sweep is too large.

    See Also
    --------
    run : Compute a sweep and wait for the results.
    submit : Compute a sweep in the background.

    Examples
    --------
    >>> from cidflow import Sweep
    >>> from cidflow.models import Manna, Vicsek
    >>> Sweep(Manna(size=64), density=[0.6, 0.7], time={"stop": 100, "per_decade": 1}, seed=3)
    <Sweep of manna: 6 runs, 24 snapshots>

    A list of values for a parameter creates one labelled model for each value:

    >>> list(Sweep(Vicsek(), size=[16, 32], noise=[0.2, 0.4], time=[10]).models)
    ['vicsek-size-16', 'vicsek-size-32']
    """

    def __init__(
        self,
        /,
        models: Model | Iterable[Model] | Mapping[str, Model | Mapping[str, Any]],
        *,
        control: str | Mapping[str, str] | None = None,
        time: ArrayLike | Iterable[float] | Mapping[str, float] | None = None,
        seed: int | Iterable[int] | None = 1,
        estimators: str | Iterable[str] = (),
        measurements: Mapping[str, Callable[..., float] | Mapping[str, Any]] | None = None,
        keep: Literal["all", "last", "none"] | None = None,
        film: Mapping[str, Any] | None = None,
        until: Literal["end", "settled"] | None = None,
        least_time: float | None = None,
        **values: object,
    ) -> None:
        self._initialize(
            folder=Path.cwd(),
            models=models,
            control=control,
            estimators=estimators,
            measurements=measurements,
            values={
                **values,
                "time": time,
                "seed": 1 if seed is None else seed,
                "keep": keep,
                "film": film,
                "until": until,
                "least_time": least_time,
            },
        )

    @classmethod
    def load(cls, source: str | PathLike[str]) -> "Sweep":
        """Read a sweep from a TOML file or from a preset.

        Parameters
        ----------
        source : str or path-like
            The path of a sweep file, or the name of a preset if there is no such file. Relative
            paths inside the file are resolved against the file's folder.

        Returns
        -------
        Sweep
            The validated sweep.

        Raises
        ------
        InputError
            If there is no such file or preset, or if the file is not a valid sweep.

        Examples
        --------
        >>> from pathlib import Path
        >>> from cidflow import Sweep
        >>> _ = Path("sweep.toml").write_text('''
        ... time = [0, 10]
        ... density = [0.6, 0.7]
        ... [models.manna]
        ... size = 64
        ... ''')
        >>> Sweep.load("sweep.toml")
        <Sweep of manna: 2 runs, 4 snapshots>
        """
        path = Path(source).expanduser()
        is_bare_name = str(source) == path.stem
        if not path.is_file() and str(source) in preset_names():
            path = preset_path(str(source))
        elif is_bare_name and not path.exists():
            raise InputError(
                f"no such file, and {unknown_name_message('preset', source, preset_names())}"
            )
        table = {"seed": 1, **read_toml(path)}

        # `__init__` is bypassed because it resolves paths against the working directory.
        sweep = cls.__new__(cls)
        with error_context(str(source)):
            sweep._initialize(
                folder=path.resolve().parent,
                models=table.pop("models", {}),
                control=table.pop("control", None),
                estimators=table.pop("estimators", ()),
                measurements=table.pop("measurements", None),
                values=table,
            )
        return sweep

    @property
    def models(self) -> dict[str, Model | Source]:
        """The models by label, after lists of parameter values have been expanded.

        The label of a program or of files maps to the object that describes that source.
        """
        return {
            part.label: part.source.model if isinstance(part.source, Simulation) else part.source
            for part in self._plan.parts
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the sweep as a dict, with every default and every axis written out.

        Returns
        -------
        dict
            Keyword arguments for `Sweep` that create an equal sweep. Under ``"models"`` there is
            one table for each label.

        Examples
        --------
        >>> from cidflow import Sweep
        >>> from cidflow.models import Manna
        >>> sweep = Sweep(Manna(size=64), density=[0.6], time=[10], seed=3)
        >>> sweep.to_dict()["models"]["manna"]["seed"]
        [0, 1, 2]
        >>> Sweep(**sweep.to_dict()) == sweep
        True
        """
        plan = self._plan
        tables = {}
        for part in plan.parts:
            axes = {} if part.source.discovers_points else part.axes.named(plan.control.name)
            tables[part.label] = {**part.source.table(), **axes}

        estimators = []
        measurements = {}
        for name, measurement in _explicit_measurements(plan).items():
            if (
                isinstance(measurement, Compression)
                and measurement == Compression(measurement.estimator)
                and name == measurement.name
            ):
                estimators.append(measurement.estimator)
            else:
                measurements[name] = measurement.table()

        arguments: dict[str, Any] = {}
        if self._control_is_explicit:
            arguments["control"] = dataclasses.asdict(plan.control)
        arguments["estimators"] = estimators
        if measurements:
            arguments["measurements"] = measurements
        if plan.keep:
            arguments["keep"] = plan.keep
        if plan.settles:
            arguments["until"] = "settled"
        if plan.least_time is not None:
            arguments["least_time"] = plan.least_time
        arguments["models"] = tables
        return arguments

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sweep) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        times_are_known = all(part.axes.times for part in self._plan.parts)
        separator = ":" if times_are_known else ", with"
        return f"<Sweep of {', '.join(self.models)}{separator} {format_size(self._plan)}>"

    def _repr_html_(self) -> str:
        return format_html(self._plan)

    def _initialize(
        self,
        *,
        folder: Path,
        models: Any,
        control: Any,
        estimators: Any,
        measurements: Any,
        values: Mapping[str, Any],
    ) -> None:
        """Keep a copy of the arguments, and build the plan from them.

        Relative paths are resolved against `folder`. `values` holds all other top-level keys.
        """
        self._folder = folder
        self._values = {
            key: defensive_copy(value) for key, value in values.items() if value is not None
        }
        self._tables = model_tables(models, folder, self._values)
        # `to_dict` must state the control unless the models' classes imply it.
        has_external_source = any(isinstance(table.kind, str) for table in self._tables)
        self._control_is_explicit = control is not None or has_external_source
        plan = Plan(
            control=resolve_control(control, self._tables, self._values),
            measurements=parse_measurements(estimators, measurements, folder),
        )
        # `_refresh` issues the same warnings when the sweep is run.
        with warnings.catch_warnings(action="ignore"):
            self._plan = self._expand(plan)

    def _refresh(self) -> Plan:
        """Rebuild and return the plan. The user's files may have changed since it was built."""
        self._plan = self._expand(self._plan)
        return self._plan

    def _expand(self, plan: Plan) -> Plan:
        """Return `plan` with the sweep's settings and with the parts that its tables expand to."""
        control = plan.control.name

        # Divide the top-level keys into axes, settings and shared parameters. If a model has a
        # parameter with the name of a setting, the key sets that parameter.
        shared = dict(self._values)
        axes = pop_axes(shared, control)
        parameter_names = {name for table in self._tables for name in table.parameter_names}
        settings = {
            key: shared.pop(key)
            for key in SETTING_KEYS
            if key in shared and key not in parameter_names
        }
        plan = _with_settings(plan, **settings)
        _check_shared_names(shared, parameter_names, control)

        context = SweepContext(control=control, folder=self._folder, axes=axes, parameters=shared)
        parts: list[Part] = []
        for label, kind, entries in self._tables:
            with error_context(f"models.{label}"):
                if isinstance(kind, str):
                    parts.extend(EXTERNAL_KINDS[kind](label, dict(entries), context))
                else:
                    parts.extend(model_parts(label, kind, dict(entries), context))
            _check_size(parts)
        _check_shared_parameters_used(context, parts)

        plan = _with_film_rates(dataclasses.replace(plan, parts=tuple(parts)))
        _check_parts_fit_one_store(parts)
        _check_measurements_apply(plan)
        _warn_of_unmatched_files(context.listings)
        return plan


SweepLike = Sweep | str | PathLike[str]
"""A sweep, the path of a sweep file, or the name of a preset."""


def as_sweep(sweep: SweepLike) -> Sweep:
    """Return a `Sweep` unchanged, or load one from a file or a preset."""
    if isinstance(sweep, Sweep):
        return sweep
    if not isinstance(sweep, str | PathLike):
        raise InputError(f"expected a Sweep, a file or a preset's name, got {type(sweep).__name__}")
    return Sweep.load(sweep)


def expanded_table(sweep: Sweep) -> dict[str, Any]:
    """Return ``sweep.to_dict()`` with each model's class as its ``kind``.

    The name of a user's class may no longer lead to that class, so names cannot be used to copy a
    sweep.
    """
    table = sweep.to_dict()
    for part in sweep._plan.parts:
        if isinstance(part.source, Simulation):
            table["models"][part.label]["kind"] = type(part.source.model)
    return table


def pickle_sweep(sweep: Sweep) -> bytes:
    """Pickle the keyword arguments that recreate `sweep` in another process.

    That process may have another working directory and may be unable to import the user's code. So
    folders are made absolute, and the user's classes and functions are pickled with their code.
    """
    tables: dict[str, dict[str, Any]] = {}
    for label, kind, entries in sweep._tables:
        table = {"kind": kind, **entries}
        if isinstance(kind, str):
            table["folder"] = str(sweep._folder / Path(entries.get("folder", "")).expanduser())
        elif MODELS.get(kind.kind) is kind:  # A built-in model is sent by name.
            table["kind"] = kind.kind
        tables[label] = table
    measurements = {
        name: measurement.table()
        for name, measurement in _explicit_measurements(sweep._plan).items()
    }
    arguments = {
        "models": tables,
        "control": dataclasses.asdict(sweep._plan.control),
        "measurements": measurements,
        **sweep._values,
    }
    kinds = [table["kind"] for table in tables.values()]
    functions = [table.get("function") for table in measurements.values()]
    return pickle_with_code(arguments, filter(callable, kinds + functions))


def _explicit_measurements(plan: Plan) -> dict[str, Compression | UserFunction]:
    """Return the measurements that the user asked for, without those that a film adds."""
    return {
        name: measurement
        for name, measurement in plan.measurements.items()
        if not isinstance(measurement, FilmRate)
    }


def _with_settings(
    plan: Plan, keep: Any = None, until: Any = "end", least_time: Any = None
) -> Plan:
    """Validate the keys in `SETTING_KEYS`, and return `plan` with their values."""
    if keep is not None:
        with error_context("keep"):
            check_keep(keep)
    if not isinstance(until, str) or until not in _UNTIL_CHOICES:
        raise InputError(f"until: {unknown_name_message('choice', until, _UNTIL_CHOICES)}")
    if least_time is not None:
        with error_context("least_time"):
            if is_collection(least_time):
                raise InputError("expected one time")
            (least_time,) = parse_axis("time", least_time)
    return dataclasses.replace(plan, keep=keep, settles=until == "settled", least_time=least_time)


def _with_film_rates(plan: Plan) -> Plan:
    """Add the entropy rate and production to the measurements if any model is filmed."""
    if not any(isinstance(part.source, Simulation) and part.source.film for part in plan.parts):
        return plan
    for name in _explicit_measurements(plan):
        if name in FILM_RATES:
            raise InputError(f"measurements.{name}: that name is taken by a rate of the film")
    return dataclasses.replace(plan, measurements={**plan.measurements, **FILM_RATES})


def _check_shared_names(shared: Iterable[str], parameter_names: set[str], control: str) -> None:
    """Raise InputError if a top-level key is neither ``film`` nor a parameter of some model."""
    for key in shared:
        if key == FILM or key in parameter_names:
            continue
        if key in STANDARD_CONTROLS:
            raise InputError(f"{key} is not the control, {control}: a sweep has one control axis")
        raise InputError(unknown_name_message("key", key, [*SWEEP_KEYS, control, *parameter_names]))


def _check_shared_parameters_used(context: SweepContext, parts: list[Part]) -> None:
    """Raise InputError if a top-level parameter or film was applied to no model."""
    for key in context.parameters:
        if key in context.used_parameters:
            continue
        if key == FILM and not any(isinstance(part.source, Simulation) for part in parts):
            raise InputError(f"{FILM}: {ONLY_MODELS_CAN_BE_FILMED}")
        raise InputError(f"{key} has no effect, as every model that has it sets it itself")


def _check_size(parts: list[Part]) -> None:
    runs = sum(part.axes.runs for part in parts)
    if len(parts) > MAX_MODELS or runs > MAX_RUNS:
        raise InputError(
            f"too large to plan: {runs:,} runs of {len(parts):,} models, and the limits are "
            f"{MAX_RUNS:,} and {MAX_MODELS:,}; split the sweep over several stores"
        )


def _check_parts_fit_one_store(parts: list[Part]) -> None:
    """Raise InputError if two parts share a label, or if their joint axes have too many points."""
    labels: set[str] = set()
    joint_axes = Axes()
    for part in parts:
        if part.label.lower() in labels:  # Labels name folders, and some file systems ignore case.
            raise InputError(f'the label "{part.label}" appears twice; give each model its own')
        labels.add(part.label.lower())
        joint_axes = joint_axes.extended(part.axes)
    check_point_count(len(parts), joint_axes)


def _check_measurements_apply(plan: Plan) -> None:
    """Raise InputError if a measurement applies to none of the models.

    A source whose fields are not yet known is assumed to suit every measurement.
    """
    fields_by_part = [part.source.fields for part in plan.parts]
    for name, measurement in plan.measurements.items():
        reasons = [
            measurement.incompatibility(fields) if fields else None for fields in fields_by_part
        ]
        if all(reasons):
            raise InputError(f"measurements.{name}: {reasons[0]}")


def _warn_of_unmatched_files(listings: list[Listing]) -> None:
    """Warn of files that lie in the folders of a pattern but match none of the sweep's patterns."""
    matched = {path for listing in listings for path in listing.matches}
    unmatched = [path for listing in listings for path in listing.strays if path not in matched]
    if unmatched:
        names = format_paths(list(dict.fromkeys(unmatched)))
        warnings.warn(f"these files match no pattern, and are left out: {names}", stacklevel=3)
