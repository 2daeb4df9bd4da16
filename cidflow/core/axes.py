"""The axes of a sweep, from the short forms that a sweep file allows."""

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cidflow.core.errors import InputError, unknown

MAX_AXIS = 100_000
_MAX_SEED = 2**63 - 1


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
        values = _log_spaced(value) if name == "time" else _evenly_spaced(value)
    else:
        values = [_rounded(_number(item)) for item in _items(value)]
    if not values:
        raise InputError("the list is empty; give at least one value")
    for item, count in Counter(values).items():
        if count > 1:
            raise InputError(f"{item:.12g} appears {count} times; give each value once")
    if name == "time" and min(values) < 0:
        raise InputError(f"{min(values):g} is negative; a run starts at time 0")
    return tuple(sorted(values))


def _items(value: Any) -> list[Any]:
    if (
        getattr(value, "ndim", None) == 0
        or isinstance(value, str)
        or not isinstance(value, Iterable)
    ):
        return [value]
    items = [item for _, item in zip(range(MAX_AXIS + 1), value, strict=False)]
    _check_length(len(items))
    return items


def _seeds(value: Any) -> list[int]:
    if isinstance(value, numbers.Number | str):
        count = _whole(value, "the number of seeds", 1)
        _check_length(count)
        return list(range(count))
    return [_whole(seed, "a seed", 0) for seed in _items(value)]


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
    return [_rounded((start * (last - i) + stop * i) / last) for i in range(num)]


def _log_spaced(table: Mapping[str, Any]) -> list[float]:
    _check_keys(table, ("stop", "per_decade"))
    stop, per_decade = (
        _rounded(_number(table["stop"])),
        _whole(table["per_decade"], "per_decade", 1),
    )
    if stop < 1:
        raise InputError(f"stop must be at least 1, got {stop:g}; give shorter times as a list")
    if per_decade > 1000:
        raise InputError(f"per_decade must be at most 1000, got {per_decade}")
    steps = math.ceil(per_decade * math.log10(stop))
    _check_length(steps)
    times = (_rounded(10 ** (step / per_decade), digits=4) for step in range(steps))
    return [0.0, *(time for time in times if time < stop), stop]


def _rounded(value: float, digits: int = 12) -> float:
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
            raise InputError(unknown("key", key, keys))
    for key in keys:
        if key not in table:
            raise InputError(f'the key "{key}" is missing; this table needs {", ".join(keys)}')


def _check_length(length: int) -> None:
    if length > MAX_AXIS:
        raise InputError(f"too large to plan: an axis may have {MAX_AXIS:,} values at most")
