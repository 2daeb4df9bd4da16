"""`Sweep`: what to run, checked whole before anything runs."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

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
from cidflow.sources.model.film import FILM
from cidflow.sources.model.simulation import Simulation
from cidflow.sources.patterns import format_paths
from cidflow.store.retention import check_keep
from cidflow.sweep.display import as_html, size_of
from cidflow.sweep.measurements import (
    FILM_RATES,
    Compression,
    FilmRate,
    UserFunction,
    parse_measurements,
)
from cidflow.sweep.parse import (
    KEYS,
    MAX_MODELS,
    NO_FILM,
    OUTSIDE,
    SETTINGS,
    Setting,
    control_for,
    kept,
    model_parts,
    parameter_names,
    tables_of,
)
from cidflow.sweep.plan import Part, Plan
from cidflow.sweep.presets import preset_names, preset_path

MAX_RUNS = 1_000_000


class Sweep:
    """Models, and the values of the control, the times and the seeds at which to run them.

    The arguments are the keys of a sweep file, and take the same values.

    Parameters
    ----------
    models
        A model; a list of them, labelled by their kinds; or a dict from labels to models or to
        tables. A table holds ``kind`` (a name or a class; by default the label), the model's
        parameters, and any axes of its own. Several values for a parameter make one model each.
    control
        The name of the parameter to vary, where the models' classes do not name it; or
        ``{"name": ..., "description": ..., "unit": ...}``.
    time
        The times of the snapshots: a list, or ``{"stop": ..., "per_decade": ...}`` for 0 and then
        log-spaced times from 1.
    seed
        A list of seeds, or a number n for 0 to n - 1.
    estimators
        Further estimators beside LZ77. Each is a variable of the results, such as ``cid_context``.
    measurements
        Further variables by name: each a function of a snapshot, or a table of `remeasure`'s keys.
    keep
        Which snapshots stay in the store: ``"all"`` (the default), each run's ``"last"``, or
        ``"none"``. The results are the same.
    film
        Take a film at each time, such as ``{"frames": 1000, "interval": 1}``. The results then have
        ``entropy_rate`` and ``entropy_production``. A model's table may have a film of its own.
    until
        ``"settled"`` stops runs once their values have been flat for a decade of time, unless they
        are beside a transition. The default is ``"end"``.
    least_time
        The time before which no run is stopped; by default, a thousandth of the last.
    **values
        The control's values under its name, as in ``density=[0.6, 0.7]``: a list, or
        ``{"start": ..., "stop": ..., "num": ...}``. Any other name is a parameter, for each model
        that has it and does not set it.

    Examples
    --------
    >>> from cidflow.models import Manna, Vicsek
    >>> Sweep(Manna(size=64), density=[0.6, 0.7], time={"stop": 100, "per_decade": 1}, seed=3)
    <Sweep of manna: 6 runs, 24 snapshots>
    >>> list(Sweep(Vicsek(), size=[16, 32], noise=[0.2, 0.4], time=[10]).models)
    ['vicsek-size-16', 'vicsek-size-32']
    """

    def __init__(
        self,
        /,
        models: Model | Iterable[Model] | Mapping[str, Model | Mapping[str, Any]],
        *,
        control: str | Mapping[str, str] | None = None,
        time: Any = None,
        seed: Any = 1,
        estimators: str | Iterable[str] = (),
        measurements: Mapping[str, Any] | None = None,
        keep: Any = None,
        film: Any = None,
        until: Any = None,
        least_time: Any = None,
        **values: Any,
    ) -> None:
        values |= {"time": time, "seed": 1 if seed is None else seed}
        values |= {"keep": keep, "film": film, "until": until, "least_time": least_time}
        self._read(Path.cwd(), models, control, estimators, measurements, values)

    @classmethod
    def load(cls, source: str | PathLike[str]) -> "Sweep":
        """Read a sweep file, or the preset of this name if there is no such file."""
        path = Path(source).expanduser()
        if not path.is_file() and str(source) in preset_names():
            path = preset_path(str(source))
        elif not path.exists() and str(source) == path.stem:
            raise InputError(
                f"no such file, and {unknown_name_message('preset', source, preset_names())}"
            )
        table, sweep = {"seed": 1, **read_toml(path)}, cls.__new__(cls)
        keys: dict[str, Any] = {
            "models": {},
            "control": None,
            "estimators": (),
            "measurements": None,
        }
        with error_context(str(source)):
            given = [table.pop(key, default) for key, default in keys.items()]
            sweep._read(path.resolve().parent, *given, table)  # type: ignore[call-arg]
        return sweep

    @property
    def models(self) -> dict[str, Any]:
        """The models by label, with lists of parameters expanded."""
        return {part.label: getattr(part.source, "model", part.source) for part in self._plan.parts}

    def to_dict(self) -> dict[str, Any]:
        """The sweep with every default and axis written out, as arguments for `Sweep`."""
        plan, tables = self._plan, {}
        for part in plan.parts:
            axes = {} if part.source.discovers_points else part.axes.named(plan.control.name)
            tables[part.label] = {**part.source.table(), **axes}
        plain = {
            name: m.estimator
            for name, m in plan.measurements.items()
            if isinstance(m, Compression) and m == Compression(m.estimator) and name == m.name
        }
        others = {name: m.table() for name, m in _given(plan).items() if name not in plain}
        return {
            **({"control": vars(plan.control).copy()} if self._names_control else {}),
            "estimators": list(plain.values()),
            **({"measurements": others} if others else {}),
            **({"keep": plan.keep} if plan.keep else {}),
            **({"until": "settled"} if plan.settles else {}),
            **({} if plan.least_time is None else {"least_time": plan.least_time}),
            "models": tables,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sweep) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        known = all(part.axes.times for part in self._plan.parts)
        return (
            f"<Sweep of {', '.join(self.models)}{':' if known else ', with'} {size_of(self._plan)}>"
        )

    def _repr_html_(self) -> str:
        return as_html(self._plan)

    def _read(
        self,
        folder: Path,
        models: Any,
        control: Any,
        estimators: Any,
        measurements: Any,
        values: dict[str, Any],
    ) -> None:
        self._folder = folder
        self._values = {key: kept(value) for key, value in values.items() if value is not None}
        self._tables = list(tables_of(models, folder, self._values))
        found = control_for(control, self._tables, self._values)
        self._names_control = control is not None or any(t[1] in OUTSIDE for t in self._tables)
        plan = Plan(found, measurements=parse_measurements(estimators, measurements, folder))
        with warnings.catch_warnings(action="ignore"):  # They come when it is run.
            self._plan = self._expanded(plan)

    def _refresh(self) -> Plan:
        """Look at the user's files again, which may have changed since the sweep was made."""
        self._plan = self._expanded(self._plan)
        return self._plan

    def _expanded(self, plan: Plan) -> Plan:
        values, parts = dict(self._values), list[Part]()
        setting = Setting(plan.control.name, self._folder, {}, values)
        setting.axes = setting.own_axes(values)
        known = set().union(*(parameter_names(kind, table) for _, kind, table in self._tables))
        # A model's parameter keeps its name.
        own = {key: values.pop(key) for key in SETTINGS if key in values and key not in known}
        plan = _with_settings(plan, **own)
        for key in values.keys() - known - {FILM}:
            if key in STANDARD_CONTROLS:
                raise InputError(
                    f"{key} is not the control, {setting.control}: a sweep has one control axis"
                )
            raise InputError(unknown_name_message("key", key, [*KEYS, setting.control, *known]))
        for label, kind, table in self._tables:
            with error_context(f"models.{label}"):
                parts += (
                    OUTSIDE[kind](label, dict(table), setting)
                    if isinstance(kind, str)
                    else model_parts(label, kind, dict(table), setting)
                )
            _check_size(parts)
        for key in values.keys() - setting.used:
            if key == FILM and not any(isinstance(part.source, Simulation) for part in parts):
                raise InputError(f"{FILM}: {NO_FILM}")
            raise InputError(f"{key} has no effect, as every model that has it sets it itself")
        if any(getattr(part.source, FILM, None) for part in parts):
            for name in _given(plan).keys() & FILM_RATES.keys():
                raise InputError(f"measurements.{name}: that name is taken by a rate of the film")
            plan = dataclasses.replace(plan, measurements={**plan.measurements, **FILM_RATES})
        _check_together(parts, plan)
        matched = set().union(*(listing.matches for listing in setting.listings))
        if strays := [
            p for listing in setting.listings for p in listing.strays if p not in matched
        ]:
            names = format_paths(list(dict.fromkeys(strays)))
            warnings.warn(f"these files match no pattern, and are left out: {names}", stacklevel=2)
        return dataclasses.replace(plan, parts=tuple(parts))


SweepLike = Sweep | str | PathLike[str]


def as_sweep(sweep: SweepLike) -> Sweep:
    if isinstance(sweep, Sweep):
        return sweep
    if not isinstance(sweep, str | PathLike):
        raise InputError(f"expected a Sweep, a file or a preset's name, got {type(sweep).__name__}")
    return Sweep.load(sweep)


def expanded_table(sweep: Sweep) -> dict[str, Any]:
    """`to_dict` with the models' classes, which their names may no longer lead to."""
    table = sweep.to_dict()
    for part in sweep._plan.parts:
        if isinstance(part.source, Simulation):
            table["models"][part.label]["kind"] = type(part.source.model)
    return table


def pickle_sweep(sweep: Sweep) -> bytes:
    """The pickled arguments of the sweep, for a process that cannot import the user's code."""
    plan, models = sweep._plan, {}
    for label, kind, table in sweep._tables:
        models[label] = {"kind": kind, **table}
        if kind in OUTSIDE:
            models[label]["folder"] = str(
                sweep._folder / Path(table.get("folder", "")).expanduser()
            )
        elif isinstance(kind, type) and MODELS.get(kind.kind) is kind:
            models[label]["kind"] = kind.kind
    measurements = {name: measurement.table() for name, measurement in _given(plan).items()}
    arguments = {"models": models, "control": vars(plan.control), "measurements": measurements}
    code = [table["kind"] for table in models.values()]
    code += [table.get("function") for table in measurements.values()]
    return pickle_with_code({**arguments, **sweep._values}, filter(callable, code))


def _given(plan: Plan) -> dict[str, Compression | UserFunction]:
    """The measurements that the user has named. A film brings its own."""
    return {name: m for name, m in plan.measurements.items() if not isinstance(m, FilmRate)}


def _with_settings(
    plan: Plan, keep: Any = None, until: Any = "end", least_time: Any = None
) -> Plan:
    if keep is not None:
        with error_context("keep"):
            check_keep(keep)
    if not isinstance(until, str) or until not in ("end", "settled"):
        raise InputError(f"until: {unknown_name_message('choice', until, ('end', 'settled'))}")
    if least_time is not None:
        with error_context("least_time"):
            if is_collection(least_time):
                raise InputError("expected one time")
            (least_time,) = parse_axis("time", least_time)
    return dataclasses.replace(plan, keep=keep, settles=until == "settled", least_time=least_time)


def _check_size(parts: list[Part]) -> None:
    runs = sum(part.axes.runs for part in parts)
    if len(parts) > MAX_MODELS or runs > MAX_RUNS:
        raise InputError(
            f"too large to plan: {runs:,} runs of {len(parts):,} models, and the limits are "
            f"{MAX_RUNS:,} and {MAX_MODELS:,}; split the sweep over several stores"
        )


def _check_together(parts: list[Part], plan: Plan) -> None:
    labels: set[str] = set()
    union = Axes()
    for part in parts:
        if part.label.lower() in labels:  # Some file systems ignore case.
            raise InputError(f'the label "{part.label}" appears twice; give each model its own')
        labels.add(part.label.lower())
        union = union.extended(part.axes)
    check_point_count(len(parts), union)
    forms = [part.source.fields for part in parts]
    for name, measurement in plan.measurements.items():
        if all(objections := [fields and measurement.objection(fields) for fields in forms]):
            raise InputError(f"measurements.{name}: {objections[0]}")
