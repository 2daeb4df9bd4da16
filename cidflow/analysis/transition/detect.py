"""Finding where a noisy curve bends, and whether sharply. Nothing here knows any system.

Bends are taken out one by one, the most evident first. Each is then weighed with the others held:
every form of `shapes`, at every width and place near it, against the smooth background alone.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.analysis.transition.bend_models import FORMS, ROUGH_FORMS, columns_of
from cidflow.analysis.transition.evidence import Curve, log_sum, means_and_errors
from cidflow.core.jit import Array

MIN_POINTS = 7

# Thresholds are natural logs of odds.
_SUGGESTIVE, _EVIDENT = 1.5, 3.0
_SHARP = -1.0
_DECISIVE = 2.5
# A jump can hide in any kink, so the odds against one are never high. They must be higher where the
# curve moves by a large share of its range from one point to the next.
_NO_SMALL_JUMP, _NO_LARGE_JUMP, _LARGE = 2.0, 3.5, 0.1
RESOLVED = 0.45
"""In grid spacings, the least width that is told from none."""
_WIDEST = 0.25  # of the range
_MOST_BENDS = 6
_MOST_PLACES = 150
_WING_POWERS = (0.1, 0.4, 0.8, 1.3)

JUMPS = np.array([form.jumps for form in FORMS])
_STEEP = np.array([f.jumps or (f.power < 0.5 and f.columns != ("even",)) for f in FORMS])
STRETCHES = np.array([form.stretch for form in FORMS])
_WIDEST_SHARP = np.array([form.widest_sharp for form in FORMS])
CAN_BE_SHARP = np.array([form.can_be_sharp for form in FORMS])


@dataclass(frozen=True)
class Finding:
    verdict: str
    """One of those that `transitions` lists, or over sizes `scaling`."""
    location: float = np.nan
    error: float = np.nan
    width: float = np.nan
    order: str = ""
    feature: str = ""
    reason: str = ""
    advice: str = ""
    spread: float = 0.0
    spacing: float = 0.0
    drift: float = 0.0
    """These three and the width make up the error: the fit's doubt, the grid's, and time's."""
    still_sharpening: bool = False
    """Whether the bend is rounded, and was wider at an earlier time."""


class ScaledCurve:
    """A curve on an axis from 0 to 1, which is logarithmic if its points are more even on that."""

    def __init__(self, x: Array, samples: Array, least_noise: float) -> None:
        self.x = x
        self._log = bool(x[0] > 0 and x[-1] > 10 * x[0] and _uneven(np.log(x)) < _uneven(x) / 2)
        self._ends = np.log(x[[0, -1]]) if self._log else x[[0, -1]]
        self.t = self.scaled(x)
        self.y, self.error, self.measured = means_and_errors(self.t, samples, least_noise)

    def scaled(self, x: Array) -> Array:
        return ((np.log(x) if self._log else x) - self._ends[0]) / np.ptp(self._ends)

    def unscaled(self, t: float) -> float:
        value = self._ends[0] + t * np.ptp(self._ends)
        return float(np.exp(value) if self._log else value)

    def length(self, place: float, length: float) -> float:
        return self.unscaled(place + length / 2) - self.unscaled(place - length / 2)

    def spacing(self, place: float) -> float:
        return float(
            np.diff(self.t)[np.clip(np.searchsorted(self.t, place) - 1, 0, len(self.t) - 2)]
        )

    def is_parabola(self) -> bool:
        misfit = np.polyfit(self.t, self.y, 2, w=1 / self.error, full=True)[1]
        return bool(misfit[0] < len(self.t) + np.sqrt(2 * len(self.t)))

    def curve(self, others: "list[Bend]") -> Curve:
        fixed = [column for bend in others for column in bend.columns]
        return Curve(self.t, self.y, self.error, self.measured, fixed)


@dataclass(frozen=True)
class Bend:
    """The best single form for a bend, on the scaled axis."""

    place: float
    width: float
    columns: list[Array]
    reach: float = 0.0
    """How far its place is in doubt."""


def find_singularities(x: Array, samples: Array, least_noise: float = 0.0) -> list[Finding]:
    """The bends, the sharpest first; or else one finding that says why there is none.

    The arguments are those of `means_and_errors`, with `x` rising.
    """
    present = np.isfinite(samples).any(axis=1)
    if (count := np.count_nonzero(present)) < MIN_POINTS:
        reason = f"it takes {MIN_POINTS} points, and has {count}"
        return [Finding("cannot tell", reason=reason, advice="add points; a dozen is a good start")]
    data = ScaledCurve(x[present], samples[present], least_noise)
    weighed, sharp = [], list[Bend]()
    for bend, others in find_bends(data):
        if (pair := _weigh(data, bend, others)) and not _is_wing(data, bend, others, sharp):
            weighed.append(pair)
            sharp += [bend] * (pair[1].verdict == "found")
    ranks = {"found": 0, "rounded": 1, "cannot tell": 2}
    findings = [f for _, f in sorted(weighed, key=lambda pair: (ranks[pair[1].verdict], -pair[0]))]
    places = np.array([finding.location for finding in findings if finding.verdict == "found"])
    # A rounded bend that lies about a sharp one is that one's own sweep.
    findings = [f for f in findings if not (abs(places - f.location) < f.width / 2).any()]
    return (
        [finding for finding in findings if finding.verdict != "cannot tell"]
        or findings[:1]
        or [
            Finding(
                "none found",
                reason="the curve is smooth within its noise",
                advice="if you expect one, widen the range, add seeds, or measure another field",
            )
        ]
    )


def find_bends(data: ScaledCurve) -> list[tuple[Bend, list[Bend]]]:
    """Each bend, with those to hold while it is weighed."""
    bends: list[Bend] = []
    strays: list[Bend] = []
    while len(bends + strays) < _MOST_BENDS and len(data.t) >= MIN_POINTS + sum(
        len(bend.columns) + 1 for bend in bends + strays
    ):
        curve = data.curve(bends + strays)
        gain, rough = _scan(data, curve)
        if gain < (_SUGGESTIVE if bends + strays else -1):
            break
        bend = _Odds(data, curve, rough).best()
        # What is left of a bend that no form fits exactly is no second bend.
        (strays if any(_overlap(data, bend, other) for other in bends) else bends).append(bend)
    return [
        (bend, [other for other in bends + strays if not _overlap(data, bend, other)])
        for bend in bends
    ]


def _is_wing(data: ScaledCurve, bend: Bend, others: list[Bend], sharp: list[Bend]) -> bool:
    """Whether it is only how the wing of a `sharp` bend strays from a pure power law.

    A precise curve shows such corrections to scaling. They are further powers of the same distance.
    """
    near = [one for one in sharp if abs(one.place - bend.place) < _WIDEST]
    if not near:
        return False
    nearest = min(near, key=lambda one: abs(one.place - bend.place))
    distance = np.maximum((data.t - nearest.place) * np.sign(bend.place - nearest.place), 0)
    wing = Bend(nearest.place, 0.0, [distance**power for power in _WING_POWERS])
    held = [*others, wing] if any(one is nearest for one in others) else [*others, nearest, wing]
    if len(data.t) < 2 * MIN_POINTS + sum(len(one.columns) for one in held):
        return False
    again = _weigh(data, bend, held)
    return again is None or again[0] < _EVIDENT


def _overlap(data: ScaledCurve, one: Bend, other: Bend) -> bool:
    gap = 2.5 * data.spacing((one.place + other.place) / 2) + 2 * (one.width + other.width)
    return abs(one.place - other.place) < gap


def _uneven(x: Array) -> float:
    return float(np.std(np.log(np.diff(x))))


def _scan(data: ScaledCurve, curve: Curve) -> tuple[float, Bend]:
    """The odds of a bend anywhere, and roughly where."""
    t = data.t
    indices = np.linspace(0.25, len(t) - 1.25, min(2 * len(t) - 2, _MOST_PLACES))
    places = np.interp(indices, np.arange(len(t)), t)
    spacings = np.array([data.spacing(place) for place in places])
    widths = np.array(
        [0 * spacings, *np.geomspace(0.6 * spacings, np.maximum(spacings, _WIDEST / 2), 3)]
    )
    gains = curve.gains(columns_of(ROUGH_FORMS, t - places[:, None], widths[..., None]))
    along = log_sum(gains, (0, 1))
    best = int(along.argmax())
    near = (along > along[best] - 4) & (abs(places - places[best]) < _WIDEST)
    width = widths[log_sum(gains[:, :, best], 0).argmax(), best]
    reach = max(2 * spacings[best], width, abs(places[near] - places[best]).max())
    return float(log_sum(gains) - np.log(gains.size)), Bend(places[best], width, [], reach)


class _Odds:
    """The log odds of each form, width and place near a bend. The first width is 0."""

    def __init__(self, data: ScaledCurve, curve: Curve, near: Bend) -> None:
        self._data, self._curve, self._reach = data, curve, near.reach
        self.spacing = data.spacing(near.place)
        least = RESOLVED * self.spacing
        count = int(np.clip(np.log(_WIDEST / least) / np.log(1.45), 2, 9)) + 1
        self.widths = np.append(0, np.geomspace(least, max(_WIDEST, 2 * least), count))
        step = near.reach / 9
        places = near.place + step * (np.arange(-9, 9) + 0.4)  # never on a point
        gains = np.concatenate([self._gains(places, [0]), self._gains(places, slice(1, None))], 1)
        weights = np.full(gains.shape[1:], step)
        # A sharp form is sensitive to its place, so the best ones are looked at closely.
        for _ in range(2):
            odds = gains[:, 0] + np.log(np.maximum(weights[0], 1e-300))
            best = np.unique([log_sum(odds[jumps == JUMPS], 0).argmax() for jumps in (False, True)])
            chosen = np.flatnonzero((abs(places[:, None] - places[best]) < 1.01 * step).any(axis=1))
            chosen = chosen[np.isclose(weights[0, chosen], step)]
            weights[0, chosen], step = 0, step / 4
            finer = (places[chosen, None] + step * (np.arange(4) - 1.5)).ravel()
            more = np.full((*gains.shape[:2], len(finer)), -np.inf)
            more[:, :1] = self._gains(finer, [0])
            gains, places = np.concatenate([gains, more], 2), np.append(places, finer)
            weights = np.hstack([weights, np.outer(self.widths == 0, np.full(len(finer), step))])
        self.places = places
        priors = np.zeros(gains.shape[:2])
        priors[CAN_BE_SHARP, 0] = 0.5 / CAN_BE_SHARP.sum()
        priors[:, 1:] = 0.5 / priors[:, 1:].size
        with np.errstate(divide="ignore"):
            self.logs = gains + np.log(priors[..., None] * weights)

    def _gains(self, places: Array, which: "list[int] | slice") -> Array:
        widths = self.widths[which]
        chosen = CAN_BE_SHARP | widths.any()
        forms = [form for form, wanted in zip(FORMS, chosen, strict=True) if wanted]
        gains = np.full((len(FORMS), len(widths), len(places)), -np.inf)
        offsets = self._data.t - places[:, None]
        gains[chosen] = self._curve.gains(columns_of(forms, offsets, widths[:, None, None]))
        return gains

    def best(self) -> Bend:
        # Finer places have smaller shares, so the form is chosen first.
        form, width = np.unravel_index(log_sum(self.logs, 2).argmax(), self.logs.shape[:2])
        place = self.places[self.logs[form, width].argmax()]
        (columns,) = columns_of([FORMS[form]], self._data.t - place, self.widths[width])
        return Bend(place, self.widths[width], columns, self._reach)


def _weigh(data: ScaledCurve, bend: Bend, others: list[Bend]) -> tuple[float, Finding] | None:
    """The log odds that there is a bend at all, and the finding; None with no sign of one."""
    curve, t = data.curve(others), data.t
    odds = _Odds(data, curve, bend)
    inside = (odds.places > t[1]) & (odds.places < t[-2])
    logs = np.where(inside, odds.logs, -np.inf)
    # What else could make it: nothing, one point that strays, or something at an end of the range.
    spikes = curve.gains([[np.eye(len(t))[abs(t - bend.place) <= bend.reach]]]) - np.log(
        20 * len(t)
    )
    ends = odds.logs[..., ~inside].ravel()
    other = float(log_sum(np.concatenate([[0], spikes.ravel(), ends])))
    shapes, widths = log_sum(logs, 2), np.outer(STRETCHES, odds.widths)
    narrow = widths <= _WIDEST_SHARP[:, None] * odds.spacing
    sharp, blunt = float(log_sum(shapes[narrow])), float(log_sum(shapes[~narrow]))
    evidence = float(np.logaddexp(sharp, blunt)) - other
    if evidence < _SUGGESTIVE:
        return None

    is_sharp = sharp - np.logaddexp(blunt, other) > _SHARP
    shares = np.exp(logs - log_sum(logs))
    place = float(shares.sum(axis=(0, 1)) @ odds.places)
    spread = float(np.sqrt(shares.sum(axis=(0, 1)) @ (odds.places - place) ** 2))
    where, spacing = data.unscaled(place), data.spacing(place)
    if evidence < _EVIDENT:
        return evidence, Finding(
            "cannot tell", reason=f"a faint feature near {where:.4g}", advice="add seeds"
        )
    parts: dict[str, Any] = {
        "spread": data.length(place, spread),
        "spacing": data.length(place, spacing),
    }
    steps = shares[JUMPS].sum() > 0.5
    around = abs(t - place) <= max(3 * spacing, 2 * bend.width)
    lowest = np.flatnonzero(around)[data.y[around].argmin()]
    dips = around[max(lowest - 1, 0) : lowest + 2].sum() == 3
    # A step on a wide dip may only make up for its lopsidedness.
    rises = data.y[around][[0, -1]] - data.y[lowest]
    steps &= bool(is_sharp or not dips or rises.min() < rises.max() / 2)
    feature = "step" if steps else "minimum" if dips else "kink"
    if is_sharp:
        strides = abs(np.diff(data.y[abs(t - place) < 2 * spacing]))
        order = _order(shapes, narrow, strides.max(initial=0) > _LARGE * np.ptp(data.y))
        doubts = (
            ("", "") if order else ("a jump and a cusp fit about as well", "add points near it")
        )
        error = data.length(place, np.hypot(spread, spacing / 2))
        return evidence, Finding("found", where, error, 0.0, order, feature, *doubts, **parts)
    width = float(
        np.exp((np.exp(shapes[:, 1:] - log_sum(shapes[:, 1:])) * np.log(widths[:, 1:])).sum())
    )
    if not t[0] + width / 2 < place < t[-1] - width / 2 or data.is_parabola():
        return None  # It is the curve's own sweep, and no bend in it.
    resolved = blunt - sharp > _DECISIVE
    return evidence, Finding(
        "rounded",
        where,
        data.length(place, math.hypot(spread, spacing / 2, width / 2)),
        data.length(place, width),
        feature=feature,
        reason="a crossover, or a transition blurred by size or time"
        if resolved
        else "a sharp bend and a smooth one fit about as well",
        advice="run larger sizes and later times, and see whether it sharpens"
        if resolved
        else "add seeds, and points near it",
        **parts,
    )


def _order(shapes: Array, narrow: Array, coarse: bool) -> str:
    """A step with some width, or a very low power, may be a blurred jump or a steep rise."""
    sudden = np.zeros_like(narrow)
    sudden[JUMPS, 0] = True
    if log_sum(shapes[sudden]) - log_sum(shapes[~sudden]) > _DECISIVE:
        return "discontinuous"
    lead = log_sum(shapes[~_STEEP]) - log_sum(shapes[narrow & _STEEP[:, None]])
    return "continuous" if lead > (_NO_LARGE_JUMP if coarse else _NO_SMALL_JUMP) else ""
