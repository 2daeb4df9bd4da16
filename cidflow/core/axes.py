"""The axes of a sweep, and its lists of parameters, from the short forms that a file allows."""

import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cidflow.core.errors import InputError, unknown_name_message

MAX_AXIS = 100_000
MAX_POINTS = 50_000_000
STANDARD_CONTROLS = ("density", "temperature")
STACK_DIMS = ("model", *STANDARD_CONTROLS, "time", "seed", "frame")
"""Dimensions that count snapshots, along with any other control."""
STOPPED_COORDINATE = "stopped"
"""The name and the role of the coordinate that says when runs were stopped early."""
_MAX_SEED = 2**63 - 1

TimesByRun = dict[tuple[float, int], set[float]]
"""Points that need not make a block: the times of each control value and seed."""


@dataclass(frozen=True)
class Control:
    """The parameter that a sweep varies."""

    name: str
    description: str = ""
    unit: str = ""

    def updated(self, other: "Control") -> "Control":
        return Control(self.name, other.description or self.description, other.unit or self.unit)


@dataclass(frozen=True)
class Axes:
    """A block of points: every combination of a control value, a time and a seed."""

    controls: tuple[float, ...] = ()
    times: tuple[float, ...] = ()
    seeds: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.controls), len(self.times), len(self.seeds)

    @property
    def runs(self) -> int:
        return len(self.controls) * len(self.seeds)

    @property
    def snapshots(self) -> int:
        return math.prod(self.shape)

    def extended(self, other: "Axes") -> "Axes":
        """These axes with the other's new values after them. No value changes its index."""
        return Axes(
            tuple(dict.fromkeys(self.controls + other.controls)),
            tuple(dict.fromkeys(self.times + other.times)),
            tuple(dict.fromkeys(self.seeds + other.seeds)),
        )

    def covers(self, other: "Axes") -> bool:
        return self.extended(other) == self

    def named(self, control: str) -> dict[str, list[Any]]:
        return {control: list(self.controls), "time": list(self.times), "seed": list(self.seeds)}

    @classmethod
    def from_named(cls, table: Mapping[str, Any], control: str) -> "Axes":
        return cls(tuple(table[control]), tuple(table["time"]), tuple(table["seed"]))


def default_unit(control: str) -> str:
    return "J/k_B" if control == "temperature" else ""


def control_attrs(control: Control) -> dict[str, str]:
    """Of its coordinate. The role tells a control from a parameter, where its name does not."""
    attrs = {"long_name": control.description or control.name}
    attrs |= {"units": control.unit} if control.unit else {}
    return attrs if control.name in STANDARD_CONTROLS else {**attrs, "role": "control"}


def blocks_to_runs(blocks: Iterable[Axes]) -> TimesByRun:
    runs: TimesByRun = {}
    for axes in blocks:
        for value in axes.controls:
            for seed in axes.seeds:
                runs.setdefault((value, seed), set()).update(axes.times)
    return runs


def runs_to_blocks(runs: TimesByRun) -> tuple[Axes, ...]:
    """Few blocks that hold just these points.

    >>> runs_to_blocks({(0.1, 0): {1}, (0.2, 0): {1}, (0.2, 1): {5}})[0]
    Axes(controls=(0.1, 0.2), times=(1,), seeds=(0,))
    """
    seeds, controls = defaultdict(list), defaultdict(list)
    for (value, seed), times in sorted(runs.items()):
        if times:
            seeds[tuple(sorted(times)), value].append(seed)
    for (moments, value), own in seeds.items():
        controls[moments, tuple(own)].append(value)
    return tuple(Axes(tuple(values), *rest) for rest, values in controls.items())


def format_range(values: Iterable[float]) -> str:
    """
    >>> format_range([0.5, 0.1]), format_range(range(6))
    ('0.1, 0.5', '6 values from 0 to 5')
    """
    texts = [
        f"{value:.6g}" if value % 1 else f"{int(value):,}".replace(",", "\u202f")
        for value in sorted(values)
    ]
    return (
        ", ".join(texts)
        if len(texts) < 5
        else f"{len(texts):,} values from {texts[0]} to {texts[-1]}"
    )


def check_point_count(models: int, axes: Axes) -> None:
    """The driver holds the whole table of results in memory."""
    if models * axes.snapshots > MAX_POINTS:
        shape = " × ".join(f"{length:,}" for length in (models, *axes.shape))
        raise InputError(
            f"too large to plan: the results would have {shape} points, and the limit is "
            f"{MAX_POINTS:,}; split the sweep over several stores"
        )


def is_collection(value: Any) -> bool:
    """Whether this stands for a list of values, not for one."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes)
        and getattr(value, "ndim", None) != 0
    )


def parse_values(value: Any) -> list[tuple[Any, Any]]:
    """A parameter's values, which may be text too, in the order given: rounded, and as given.

    >>> parse_values([0.1 + 0.2, "fast"])
    [(0.3, 0.30000000000000004), ('fast', 'fast')]
    """
    if isinstance(value, Mapping):
        return [(item, item) for item in _spaced(value)]
    given = items_of(value)
    plain = _without_noise([_scalar(item) for item in given])
    return list(zip(plain, given, strict=True))


def parse_axis(name: str, value: Any) -> tuple[Any, ...]:
    """The sorted values of the axis `name`.

    >>> parse_axis("time", {"stop": 50, "per_decade": 2})
    (0.0, 1.0, 3.162, 10.0, 31.62, 50.0)
    >>> parse_axis("density", {"start": 0.3, "stop": 0.6, "num": 3})
    (0.3, 0.45, 0.6)
    """
    if name == "seed":
        values: list[Any] = _seeds(value)
    elif isinstance(value, Mapping):
        values = _spaced(value)
    else:
        values = _without_noise([_number(item) for item in items_of(value)])
    if not values:
        raise InputError("the list is empty; give at least one value")
    for item, count in Counter(values).items():
        if count > 1:
            raise InputError(f"{item:.12g} appears {count} times; give each value once")
    if name == "time" and min(values) < 0:
        raise InputError(f"{min(values):g} is negative; a run starts at time 0")
    return tuple(sorted(values))


def items_of(value: Any) -> list[Any]:
    if not is_collection(value):
        return [value]
    items = [item for _, item in zip(range(MAX_AXIS + 1), value, strict=False)]
    _check_length(len(items))
    return items


def _seeds(value: Any) -> list[int]:
    if isinstance(value, numbers.Number | str):
        count = _whole(value, "the number of seeds", 1)
        _check_length(count)
        return list(range(count))
    return [_whole(seed, "a seed", 0) for seed in items_of(value)]


def _without_noise(values: list[Any]) -> list[Any]:
    """Round the floats. Where they cross zero, as a linspace may, so is one that just misses it."""
    floats = [value for value in values if isinstance(value, float)]
    noise = 1e-14 * min(max(floats, default=0), -min(floats, default=0))
    return [
        (0.0 if abs(value) < noise else round_significant(value))
        if isinstance(value, float)
        else value
        for value in values
    ]


def _spaced(table: Mapping[str, Any]) -> list[float]:
    even = {"start", "num"}.intersection(table) and "per_decade" not in table
    return _evenly_spaced(table) if even else _log_spaced(table)


def _evenly_spaced(table: Mapping[str, Any]) -> list[float]:
    _check_keys(table, ("start", "stop", "num"))
    start, stop, num = (
        _number(table["start"]),
        _number(table["stop"]),
        _whole(table["num"], "num", 1),
    )
    _check_length(num)
    if num == 1 and start != stop:
        raise InputError("num = 1 cannot reach from start to stop; give a list of one value")
    last = max(num - 1, 1)
    return _without_noise([(start * (last - i) + stop * i) / last for i in range(num)])


def _log_spaced(table: Mapping[str, Any]) -> list[float]:
    _check_keys(table, ("stop", "per_decade"))
    stop, per_decade = (
        round_significant(_number(table["stop"])),
        _whole(table["per_decade"], "per_decade", 1),
    )
    if stop < 1:
        raise InputError(f"stop must be at least 1, got {stop:g}; give smaller values as a list")
    if per_decade > 1000:
        raise InputError(f"per_decade must be at most 1000, got {per_decade}")
    steps = math.ceil(per_decade * math.log10(stop))
    _check_length(steps)
    times = (round_significant(10 ** (step / per_decade), digits=4) for step in range(steps))
    return [0.0, *(time for time in times if time < stop), stop]


def round_significant(value: float, digits: int = 12) -> float:
    """Drop the noise of float arithmetic, so that 0.1 + 0.2 names the same run as 0.3."""
    return float(f"{value:.{digits}g}") + 0.0  # Adding zero turns -0.0 into 0.0.


def _scalar(value: Any) -> Any:
    if getattr(value, "ndim", None) != 0:
        return value
    if value.dtype.kind == "f":  # as it prints, since a float32 0.3 is not 0.3 in 12 digits
        return float(str(getattr(value, "values", value)[()]))
    return value.item()


def _number(value: Any) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not (isinstance(value, int | float) and abs(value) < 1e300):
        raise InputError(f"expected a finite number, got {value!r}")
    return float(value)


def _whole(value: Any, what: str, least: int) -> int:
    value = _scalar(value)
    if _number(value) % 1 or not least <= value <= _MAX_SEED:
        raise InputError(f"{what} must be a whole number from {least} to 2^63 - 1, got {value!r}")
    return int(value)


def _check_keys(table: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    for key in table:
        if key not in keys:
            raise InputError(unknown_name_message("key", key, keys))
    for key in keys:
        if key not in table:
            raise InputError(f'the key "{key}" is missing; this table needs {", ".join(keys)}')


def _check_length(length: int) -> None:
    if length > MAX_AXIS:
        raise InputError(f"too large to plan: an axis may have {MAX_AXIS:,} values at most")
