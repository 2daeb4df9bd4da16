"""The axes of a sweep: its control values, times and seeds.

`Axes` is a rectangular block of points, and `TimesByRun` is an arbitrary set of points. The parsing
functions expand the short forms that a sweep file allows for an axis or for a parameter's values.
"""

import itertools
import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cidflow.core.errors import InputError, unknown_name_message

MAX_AXIS = 100_000
"""The largest number of values on one axis."""
MAX_POINTS = 50_000_000
"""The largest number of points in a store. The driver holds the table of results in memory."""
STANDARD_CONTROLS = ("density", "temperature")
"""The controls that are recognized by their names alone."""
STACK_DIMS = ("model", *STANDARD_CONTROLS, "time", "seed", "frame")
"""The dimensions that index snapshots rather than sites. Any other control is one as well."""
STOPPED_COORDINATE = "stopped"
"""The name and the role of the coordinate that says when runs were stopped early."""

_MAX_SEED = 2**63 - 1  # the largest signed 64-bit integer
_MAX_PER_DECADE = 1000  # Log-spaced values are rounded to four digits, which limits their density.
_MAX_LISTED_VALUES = 4  # `format_range` summarizes a longer list.
_RELATIVE_NOISE = 1e-14  # the rounding error of evenly spaced values, relative to their ends

TimesByRun = dict[tuple[float, int], set[float]]
"""A set of points that need not form a block: the times for each (control value, seed)."""


@dataclass(frozen=True)
class Control:
    """The parameter that a sweep varies."""

    name: str
    description: str = ""
    unit: str = ""

    def updated(self, other: "Control") -> "Control":
        """Return this control with the description and the unit of `other`, where it has them."""
        return Control(self.name, other.description or self.description, other.unit or self.unit)


def default_unit(control: str) -> str:
    """Return the unit to assume for the control of this name, or "" if there is none."""
    return "J/k_B" if control == "temperature" else ""


def control_attrs(control: Control) -> dict[str, str]:
    """Return the attributes of the control's xarray coordinate.

    A control without a standard name gets the attribute ``role``, which distinguishes it from a
    model's parameter.
    """
    attrs = {"long_name": control.description or control.name}
    if control.unit:
        attrs["units"] = control.unit
    if control.name not in STANDARD_CONTROLS:
        attrs["role"] = "control"
    return attrs


@dataclass(frozen=True)
class Axes:
    """A block of points: every combination of a control value, a time and a seed."""

    controls: tuple[float, ...] = ()
    times: tuple[float, ...] = ()
    seeds: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of control values, times and seeds."""
        return len(self.controls), len(self.times), len(self.seeds)

    @property
    def runs(self) -> int:
        """The number of runs, which is one for each control value and seed."""
        return len(self.controls) * len(self.seeds)

    @property
    def snapshots(self) -> int:
        """The number of snapshots, which is one for each point."""
        return math.prod(self.shape)

    def extended(self, other: "Axes") -> "Axes":
        """Return these axes with the new values of `other` appended. No value changes its index."""
        return Axes(
            controls=tuple(dict.fromkeys(self.controls + other.controls)),
            times=tuple(dict.fromkeys(self.times + other.times)),
            seeds=tuple(dict.fromkeys(self.seeds + other.seeds)),
        )

    def covers(self, other: "Axes") -> bool:
        """Return whether every value on the axes of `other` is also on these axes."""
        return self.extended(other) == self

    def named(self, control: str) -> dict[str, list[Any]]:
        """Return each axis's values by dimension name. `control` is the name of the first axis."""
        return {control: list(self.controls), "time": list(self.times), "seed": list(self.seeds)}

    @classmethod
    def from_named(cls, table: Mapping[str, Any], control: str) -> "Axes":
        """Build axes from values by dimension name. This is the inverse of `named`."""
        return cls(tuple(table[control]), tuple(table["time"]), tuple(table["seed"]))


def blocks_to_runs(blocks: Iterable[Axes]) -> TimesByRun:
    """Return the union of the points in `blocks`."""
    runs: TimesByRun = {}
    for axes in blocks:
        for value in axes.controls:
            for seed in axes.seeds:
                runs.setdefault((value, seed), set()).update(axes.times)
    return runs


def runs_to_blocks(runs: TimesByRun) -> tuple[Axes, ...]:
    """Group points into a few blocks that contain exactly those points.

    >>> runs_to_blocks({(0.1, 0): {1}, (0.2, 0): {1}, (0.2, 1): {5}})[0]
    Axes(controls=(0.1, 0.2), times=(1,), seeds=(0,))
    """
    # At each control value, group the seeds that have the same times.
    seed_groups = defaultdict(list)
    for (value, seed), run_times in sorted(runs.items()):
        if run_times:
            seed_groups[tuple(sorted(run_times)), value].append(seed)

    # Then group the control values that have the same times and seeds.
    control_groups = defaultdict(list)
    for (times, value), seed_group in seed_groups.items():
        control_groups[times, tuple(seed_group)].append(value)

    return tuple(
        Axes(controls=tuple(values), times=times, seeds=seeds)
        for (times, seeds), values in control_groups.items()
    )


def check_point_count(models: int, axes: Axes) -> None:
    """Raise InputError if this many models on these axes would exceed `MAX_POINTS`."""
    if models * axes.snapshots > MAX_POINTS:
        shape = " × ".join(f"{length:,}" for length in (models, *axes.shape))
        raise InputError(
            f"too large to plan: the results would have {shape} points, and the limit is "
            f"{MAX_POINTS:,}; split the sweep over several stores"
        )


def format_range(values: Iterable[float]) -> str:
    """List a few values in ascending order, or summarize many by their count and their ends.

    >>> format_range([0.5, 0.1]), format_range(range(6))
    ('0.1, 0.5', '6 values from 0 to 5')
    """
    # Thousands are separated by a narrow space, because commas separate the values.
    texts = [
        f"{value:.6g}" if value % 1 else f"{int(value):,}".replace(",", "\u202f")
        for value in sorted(values)
    ]
    if len(texts) <= _MAX_LISTED_VALUES:
        return ", ".join(texts)
    return f"{len(texts):,} values from {texts[0]} to {texts[-1]}"


def parse_axis(name: str, value: Any) -> tuple[Any, ...]:
    """Validate and expand the specification of the axis `name`, and return its sorted values.

    `value` is a number, a collection of numbers, or a table of evenly or logarithmically spaced
    values. For the axis "seed", a single number is the count of seeds, which start at 0.

    >>> parse_axis("time", {"stop": 50, "per_decade": 2})
    (0.0, 1.0, 3.162, 10.0, 31.62, 50.0)
    >>> parse_axis("density", {"start": 0.3, "stop": 0.6, "num": 3})
    (0.3, 0.45, 0.6)
    """
    values: list[Any]
    if name == "seed":
        values = _parse_seeds(value)
    elif isinstance(value, Mapping):
        values = _expand_range(value)
    else:
        values = _round_floats([_parse_number(item) for item in as_items(value)])
    if not values:
        raise InputError("the list is empty; give at least one value")
    for item, count in Counter(values).items():
        if count > 1:
            raise InputError(f"{item:.12g} appears {count} times; give each value once")
    if name == "time" and min(values) < 0:
        raise InputError(f"{min(values):g} is negative; a run starts at time 0")
    return tuple(sorted(values))


def parse_values(value: Any) -> list[tuple[Any, Any]]:
    """Expand the values of a model's parameter, and return a (rounded, original) pair for each.

    Unlike the values of an axis, they may be text, and they keep their order.

    >>> parse_values([0.1 + 0.2, "fast"])
    [(0.3, 0.30000000000000004), ('fast', 'fast')]
    """
    if isinstance(value, Mapping):
        return [(item, item) for item in _expand_range(value)]
    originals = as_items(value)
    rounded = _round_floats([_python_scalar(item) for item in originals])
    return list(zip(rounded, originals, strict=True))


def is_collection(value: Any) -> bool:
    """Return whether `value` stands for a list of values. Text and 0-d arrays are single values."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes)
        and getattr(value, "ndim", None) != 0
    )


def as_items(value: Any) -> list[Any]:
    """Return a collection's items as a list, or a single value as a list of one.

    A collection with more than `MAX_AXIS` items is refused without being read to its end.
    """
    if not is_collection(value):
        return [value]
    items = list(itertools.islice(value, MAX_AXIS + 1))
    _check_axis_length(len(items))
    return items


def round_significant(value: float, digits: int = 12) -> float:
    """Round to `digits` significant digits, so that 0.1 + 0.2 names the same run as 0.3."""
    return float(f"{value:.{digits}g}") + 0.0  # Adding zero turns -0.0 into 0.0.


def _round_floats(values: list[Any]) -> list[Any]:
    """Remove rounding noise from the floats in `values`, and leave other items unchanged.

    If the floats have both signs, one that misses zero only by noise becomes zero. That happens in
    the output of ``linspace``.
    """
    floats = [value for value in values if isinstance(value, float)]
    noise = _RELATIVE_NOISE * min(max(floats, default=0), -min(floats, default=0))

    def rounded(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return 0.0 if abs(value) < noise else round_significant(value)

    return [rounded(value) for value in values]


def _parse_seeds(value: Any) -> list[int]:
    """Expand a count of seeds, or validate a collection of seeds."""
    if isinstance(value, numbers.Number | str):
        count = _parse_integer(value, "the number of seeds", minimum=1)
        _check_axis_length(count)
        return list(range(count))
    return [_parse_integer(seed, "a seed", minimum=0) for seed in as_items(value)]


def _expand_range(table: Mapping[str, Any]) -> list[float]:
    """Expand a table of evenly or logarithmically spaced values, whichever its keys suggest."""
    if ("start" in table or "num" in table) and "per_decade" not in table:
        return _evenly_spaced(table)
    return _log_spaced(table)


def _evenly_spaced(table: Mapping[str, Any]) -> list[float]:
    """Return ``num`` evenly spaced values from ``start`` to ``stop``, including both."""
    _check_keys(table, ("start", "stop", "num"))
    start = _parse_number(table["start"])
    stop = _parse_number(table["stop"])
    num = _parse_integer(table["num"], "num", minimum=1)
    _check_axis_length(num)
    if num == 1 and start != stop:
        raise InputError("num = 1 cannot reach from start to stop; give a list of one value")
    intervals = max(num - 1, 1)
    return _round_floats([(start * (intervals - i) + stop * i) / intervals for i in range(num)])


def _log_spaced(table: Mapping[str, Any]) -> list[float]:
    """Return 0, then ``per_decade`` values in each decade from 1 onwards, and finally ``stop``."""
    _check_keys(table, ("stop", "per_decade"))
    stop = round_significant(_parse_number(table["stop"]))
    per_decade = _parse_integer(table["per_decade"], "per_decade", minimum=1)
    if stop < 1:
        raise InputError(f"stop must be at least 1, got {stop:g}; give smaller values as a list")
    if per_decade > _MAX_PER_DECADE:
        raise InputError(f"per_decade must be at most {_MAX_PER_DECADE}, got {per_decade}")
    steps = math.ceil(per_decade * math.log10(stop))
    _check_axis_length(steps)
    values = (round_significant(10 ** (step / per_decade), digits=4) for step in range(steps))
    return [0.0, *(value for value in values if value < stop), stop]


def _python_scalar(value: Any) -> Any:
    """Convert a NumPy or xarray scalar to a Python one, and leave anything else unchanged."""
    if getattr(value, "ndim", None) != 0:
        return value
    if value.dtype.kind == "f":
        # Convert through the printed form, since a float32 0.3 is not 0.3 to 12 digits.
        return float(str(getattr(value, "values", value)[()]))
    return value.item()


def _parse_number(value: Any) -> float:
    """Return `value` as a float, or raise InputError if it is not a finite number."""
    value = _python_scalar(value)
    if isinstance(value, bool) or not (isinstance(value, int | float) and abs(value) < 1e300):
        raise InputError(f"expected a finite number, got {value!r}")
    return float(value)


def _parse_integer(value: Any, what: str, *, minimum: int) -> int:
    """Return `value` as an int. `what` names the value in the error if it is not a valid one."""
    value = _python_scalar(value)
    if _parse_number(value) % 1 or not minimum <= value <= _MAX_SEED:
        raise InputError(f"{what} must be a whole number from {minimum} to 2^63 - 1, got {value!r}")
    return int(value)


def _check_keys(table: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    """Raise InputError unless `table` has exactly these keys."""
    for key in table:
        if key not in keys:
            raise InputError(unknown_name_message("key", key, keys))
    for key in keys:
        if key not in table:
            raise InputError(f'the key "{key}" is missing; this table needs {", ".join(keys)}')


def _check_axis_length(length: int) -> None:
    if length > MAX_AXIS:
        raise InputError(f"too large to plan: an axis may have {MAX_AXIS:,} values at most")
