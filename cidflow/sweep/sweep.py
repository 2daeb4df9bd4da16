"""`Sweep`: what to run, checked whole before anything runs."""

import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, parse_axis
from cidflow.core.errors import InputError, unknown
from cidflow.core.text import read_toml
from cidflow.core.validation import at
from cidflow.measure.estimators import check_method
from cidflow.models.base import CONTROLS, Model
from cidflow.models.registry import model_class
from cidflow.sweep.plan import Method, Part, Plan
from cidflow.sweep.presets import preset_names, preset_path

MAX_MODELS = 1000
MAX_RUNS = 1_000_000
MAX_POINTS = 50_000_000

_AXES = (*CONTROLS, "time", "seed")
_KEYS = (*_AXES, "estimators", "models")
_LABEL = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.+-]{0,98}[A-Za-z0-9_])?")


class Sweep:
    """Models, and the densities, times and seeds at which to run them.

    The arguments are the keys of a sweep file, and take the same values.

    Parameters
    ----------
    models
        A model; a list of them, labelled by their kinds; or a dict from labels to models or to
        tables. A table holds ``kind`` (a name or a class; by default the label), the model's
        parameters, and any axes of its own. A list for a parameter makes one model a value.
    density, temperature
        The models' control parameter: a list, or ``{"start": ..., "stop": ..., "num": ...}``.
    time
        The times of the snapshots: a list, or ``{"stop": ..., "per_decade": ...}`` for 0 and then
        log-spaced times from 1.
    seed
        A list of seeds, or a number n for 0 to n - 1.
    estimators
        Further estimators beside LZ77. Each is a variable of the results, such as ``cid_context``.

    Examples
    --------
    >>> from cidflow.models import Manna
    >>> Sweep(Manna(size=64), density=[0.6, 0.7], time={"stop": 100, "per_decade": 1}, seed=3)
    <Sweep of manna: 6 runs, 24 snapshots>
    >>> list(Sweep({"clg": {"size": [100, 1000]}}, density=[0.5], time=[10]).models)
    ['clg-size-100', 'clg-size-1000']
    """

    def __init__(
        self,
        models: Model | Iterable[Model] | Mapping[str, Model | Mapping[str, Any]],
        *,
        density: Any = None,
        temperature: Any = None,
        time: Any = None,
        seed: Any = 1,
        estimators: str | Iterable[str] = (),
    ) -> None:
        given = {"density": density, "temperature": temperature, "time": time, "seed": seed}
        shared = _parse_axes({name: value for name, value in given.items() if value is not None})
        parts: list[Part] = []
        for label, table in _tables(models):
            with at(f"models.{label}"):
                parts.extend(_expand(label, table, shared))
            _check_size(parts)
        _check_together(parts, shared)
        self._plan = Plan(parts[0].model.control, tuple(parts), _methods(estimators))

    @classmethod
    def load(cls, source: str | PathLike[str]) -> "Sweep":
        """Read a sweep file, or the preset of this name if there is no such file."""
        path = Path(source).expanduser()
        if not path.is_file() and str(source) in preset_names():
            path = preset_path(str(source))
        elif not path.exists() and str(source) == path.stem:
            raise InputError(f"no such file, and {unknown('preset', source, preset_names())}")
        table = read_toml(path)
        with at(str(source)):
            for key in table:
                if key not in _KEYS:
                    raise InputError(unknown("key", key, _KEYS))
            models = table.pop("models", {})
            for label, entry in models.items() if isinstance(models, dict) else ():
                if isinstance(entry, dict) and "kind" in entry:
                    with at(f"models.{label}"):
                        entry["kind"] = model_class(entry["kind"], path.resolve().parent)
            return cls(models, **table)

    @property
    def models(self) -> dict[str, Model]:
        """The models by label, with lists of parameters expanded."""
        return {part.label: part.model for part in self._plan.parts}

    def to_dict(self) -> dict[str, Any]:
        """The sweep with every default and axis written out, as arguments for `Sweep`."""
        return {
            "estimators": [method.estimator for method in self._plan.methods.values()],
            "models": {
                part.label: {
                    "kind": part.model.kind,
                    **part.model.model_dump(),
                    **part.axes.named(self._plan.control),
                }
                for part in self._plan.parts
            },
        }

    def _with(self, parts: list[Part]) -> "Sweep":
        other = copy.copy(self)
        other._plan = dataclasses.replace(self._plan, parts=tuple(parts))
        return other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sweep) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        runs = sum(part.axes.runs for part in self._plan.parts)
        snapshots = sum(part.axes.snapshots for part in self._plan.parts)
        return f"<Sweep of {', '.join(self.models)}: {runs:,} runs, {snapshots:,} snapshots>"


SweepLike = Sweep | str | PathLike[str]


def as_sweep(sweep: SweepLike) -> Sweep:
    if isinstance(sweep, Sweep):
        return sweep
    if not isinstance(sweep, str | PathLike):
        raise InputError(f"expected a Sweep, a file or a preset's name, got {type(sweep).__name__}")
    return Sweep.load(sweep)


def check_points(models: int, axes: Axes) -> None:
    """The driver holds the whole table of results in memory."""
    if models * axes.snapshots > MAX_POINTS:
        shape = " × ".join(f"{length:,}" for length in (models, *axes.shape))
        raise InputError(
            f"too large to plan: the results would have {shape} points, and the limit is "
            f"{MAX_POINTS:,}; split the sweep over several stores"
        )


def _parse_axes(table: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    axes = {}
    for name in _AXES:
        if name in table:
            with at(name):
                axes[name] = parse_axis(name, table[name])
    return axes


def _methods(estimators: Any) -> dict[str, Method]:
    several = isinstance(estimators, Iterable) and not isinstance(estimators, str)
    methods = [Method(name) for name in (estimators if several else [estimators])]
    with at("estimators"):
        for method in methods:
            check_method(method.estimator, method.scan)
    return {method.name: method for method in methods if method != Method()}


def _tables(models: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Every form of `models`, as the labelled tables of a sweep file."""
    if isinstance(models, Mapping):
        entries = list(models.items())
    else:
        several = isinstance(models, Iterable) and not isinstance(models, Model | str)
        entries = [(_default_label(model), model) for model in (models if several else [models])]
    if not entries:
        raise InputError("there are no models; add a table such as [models.manna]")
    for label, entry in entries:
        check_label(label)
        if isinstance(entry, Model):
            yield label, {"kind": type(entry), **entry.model_dump()}
        elif isinstance(entry, Mapping):
            yield label, entry
        else:
            raise InputError(f"models.{label}: expected a model or a table of keys, got {entry!r}")


def _default_label(model: Any) -> str:
    if not isinstance(model, Model):
        raise InputError(
            f"models: expected tables such as [models.manna], or models such as Manna(size=64); "
            f"got {model!r}"
        )
    return type(model).__name__.lower() if ":" in model.kind else model.kind


def check_label(label: Any) -> None:
    if not isinstance(label, str) or not _LABEL.fullmatch(label) or label.lower() == "zarr.json":
        raise InputError(
            f"the label {label!r} cannot name a folder in the store; use up to 100 letters, "
            'digits and "_.+-", with a letter or digit at each end'
        )


def _expand(
    label: str, table: Mapping[str, Any], shared: dict[str, tuple[Any, ...]]
) -> Iterator[Part]:
    """One part for each combination of the parameters that are given as lists."""
    kind = model_class(table.get("kind", label))
    parameters = {key: value for key, value in table.items() if key not in ("kind", *_AXES)}
    lists = {
        key: value
        for key, value in parameters.items()
        if isinstance(value, list | tuple | range | np.ndarray)
    }
    if not 0 < math.prod(map(len, lists.values())) <= MAX_MODELS:
        raise InputError(f"the lists for {', '.join(lists)} must make 1 to {MAX_MODELS} models")
    models = [
        kind(**{**parameters, **dict(zip(lists, values, strict=True))})
        for values in itertools.product(*lists.values())
    ]
    axes = _axes_of(kind, _parse_axes(table), shared)
    for model in models:
        name = label + "".join(f"-{key}-{getattr(model, key)}" for key in sorted(lists))
        check_label(name)
        for value in axes.controls:
            model.check(value)
        yield Part(name, model, axes)


def _axes_of(
    kind: type[Model], own: dict[str, tuple[Any, ...]], shared: dict[str, tuple[Any, ...]]
) -> Axes:
    for other in CONTROLS:
        if other != kind.control and other in own:
            raise InputError(f"{kind.kind} is swept over {kind.control}, not {other}")
    axes = {"seed": (0,), **kind._default_axes, **shared, **own}
    for name in (kind.control, "time"):
        if name not in axes:
            raise InputError(f"no {name} is given, for this model or for the whole sweep")
    return Axes.from_named(axes, kind.control)


def _check_size(parts: list[Part]) -> None:
    runs = sum(part.axes.runs for part in parts)
    if len(parts) > MAX_MODELS or runs > MAX_RUNS:
        raise InputError(
            f"too large to plan: {runs:,} runs of {len(parts):,} models, and the limits are "
            f"{MAX_RUNS:,} and {MAX_MODELS:,}; split the sweep over several stores"
        )


def _check_together(parts: list[Part], shared: Mapping[str, Any]) -> None:
    labels: set[str] = set()
    union = Axes()
    for part in parts:
        if part.label.lower() in labels:  # Some file systems ignore case.
            raise InputError(f'the label "{part.label}" appears twice; give each model its own')
        labels.add(part.label.lower())
        union = union.extended(part.axes)
    controls = {part.model.control for part in parts} | set(shared).intersection(CONTROLS)
    if len(controls) > 1:
        raise InputError("density and temperature cannot be mixed: a sweep has one control axis")
    check_points(len(parts), union)
