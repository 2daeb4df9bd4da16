"""Deciding where a noisy curve bends, and whether it does so sharply.

Nothing here depends on the physical system. `search.find_bends` proposes candidates, and each is
judged with the other bends held in the background. Its `BendPosterior` is a table of the odds of
every form, width and location. Each question below compares sums over parts of that table, against
a value in `thresholds`:

1. **Is there a bend?** All forms in the interior of the range are weighed against three rival
   explanations together: a smooth curve, one stray point, and a feature at an end of the range.
2. **Is it sharp?** The forms that are narrower than about one grid spacing are weighed against the
   wider forms and the rivals. The verdict is "found" if they hold their own, and else "rounded".
3. **Where is it?** The location is the posterior mean. Its error is the sum in quadrature of the
   posterior standard deviation, half the grid spacing and half the width.
4. **Does the curve jump?** The order is "discontinuous" if steps of zero width beat all other
   forms, and "continuous" if the gentle forms beat the narrow steps and steep power laws. It is
   often left open, as a steep rise and a blurred jump look alike on a coarse grid.
5. **Is it a bend in its own right?** A candidate is dropped if it is only a correction to scaling
   beside a sharp bend, the rounding around a sharp bend, or the curve's overall curvature.
"""

import math
from typing import NamedTuple

import numpy as np

from cidflow.analysis.transition import thresholds
from cidflow.analysis.transition.bend_models import (
    APPARENT_WIDTH_FACTORS,
    HAS_STEP,
    IS_STEEP,
    MAX_SHARP_WIDTHS,
)
from cidflow.analysis.transition.evidence import log_sum_exp
from cidflow.analysis.transition.finding import Feature, Finding, Order, Verdict
from cidflow.analysis.transition.scaled_curve import ScaledCurve
from cidflow.analysis.transition.search import Bend, BendPosterior, background_with, find_bends
from cidflow.analysis.transition.thresholds import MIN_POINTS
from cidflow.core.typing import Array

_VERDICT_RANKS = {Verdict.FOUND: 0, Verdict.ROUNDED: 1, Verdict.CANNOT_TELL: 2}


class _Judgement(NamedTuple):
    """A finding, with the log odds that its bend exists at all."""

    log_odds: float
    finding: Finding


def find_singularities(controls: Array, samples: Array, noise_floor: float = 0.0) -> list[Finding]:
    """Return the bends of one curve, or else a single finding that says why there is none.

    Sharp bends come before rounded ones, and the more evident come first within each class. The
    arguments are those of `ScaledCurve`, except that rows of `samples` may be entirely NaN.
    """
    has_value = np.isfinite(samples).any(axis=1)
    point_count = np.count_nonzero(has_value)
    if point_count < MIN_POINTS:
        reason = f"it takes {MIN_POINTS} points, and has {point_count}"
        advice = "add points; a dozen is a good start"
        return [Finding(Verdict.CANNOT_TELL, reason=reason, advice=advice)]

    findings = _judge_all(ScaledCurve(controls[has_value], samples[has_value], noise_floor))
    bends = [finding for finding in findings if finding.is_bend]
    if bends:
        return [bend for bend in bends if not _surrounds_sharp_bend(bend, bends)]
    if findings:
        return findings[:1]  # the most evident of the faint features
    reason = "the curve is smooth within its noise"
    advice = "if you expect one, widen the range, add seeds, or measure another field"
    return [Finding(Verdict.NONE_FOUND, reason=reason, advice=advice)]


def _judge_all(curve: ScaledCurve) -> list[Finding]:
    """Judge every candidate bend, and return the findings in order of importance."""
    judgements: list[_Judgement] = []
    sharp_bends: list[Bend] = []
    for bend, others in find_bends(curve):
        judgement = _judge(curve, bend, others)
        if judgement is None or _is_correction_to_scaling(curve, bend, others, sharp_bends):
            continue
        judgements.append(judgement)
        if judgement.finding.verdict is Verdict.FOUND:
            sharp_bends.append(bend)
    judgements.sort(key=lambda item: (_VERDICT_RANKS[item.finding.verdict], -item.log_odds))
    return [judgement.finding for judgement in judgements]


def _surrounds_sharp_bend(bend: Finding, bends: list[Finding]) -> bool:
    """Return whether a sharp bend lies within this bend's width, and so accounts for it."""
    return any(
        other.verdict is Verdict.FOUND and abs(other.location - bend.location) < bend.width / 2
        for other in bends
    )


def _is_correction_to_scaling(
    curve: ScaledCurve, bend: Bend, others: list[Bend], sharp_bends: list[Bend]
) -> bool:
    """Return whether `bend` is only the departure of a sharp bend's wing from a pure power law.

    A precise curve shows such corrections to scaling. They are further powers of the distance from
    the sharp bend, so `bend` is judged again with a few such powers in the background.
    """

    def distance_to(other: Bend) -> float:
        return abs(other.location - bend.location)

    nearest = min(sharp_bends, key=distance_to, default=None)
    if nearest is None or distance_to(nearest) >= thresholds.MAX_WIDTH:
        return False
    side = np.sign(bend.location - nearest.location)
    distances = np.maximum((curve.x - nearest.location) * side, 0)
    wing_columns = [distances**power for power in thresholds.WING_POWERS]

    held = list(others)
    if not any(other is nearest for other in others):
        held.append(nearest)
    held.append(Bend(nearest.location, width=0.0, columns=wing_columns))
    if len(curve) < thresholds.MIN_POINTS_FOR_WINGS + sum(len(other.columns) for other in held):
        return False
    judgement = _judge(curve, bend, held)
    return judgement is None or judgement.log_odds < thresholds.EVIDENT_LOG_ODDS


class _Hypotheses:
    """The posterior of one bend, summed into the hypotheses that the verdict compares.

    Locations and widths are on the scaled axis. All log odds are over the background alone.

    Attributes
    ----------
    sharp, rounded
        The log odds of the narrow forms and of the wide forms, in the interior of the range.
    rivals
        The log odds of no bend, one stray point, or a feature at an end of the range.
    """

    def __init__(self, curve: ScaledCurve, bend: Bend, others: list[Bend]) -> None:
        background = background_with(curve, others)
        posterior = BendPosterior(curve, background, bend.location, bend.search_radius)
        self._locations = posterior.locations
        # A bend needs two points on each side.
        is_interior = (self._locations > curve.x[1]) & (self._locations < curve.x[-2])
        self._log_odds = np.where(is_interior, posterior.log_odds, -np.inf)

        # These three tables are over (model, width).
        self._by_shape = log_sum_exp(self._log_odds, 2)
        self._apparent_widths = np.outer(APPARENT_WIDTH_FACTORS, posterior.widths)
        self._is_narrow = self._apparent_widths <= MAX_SHARP_WIDTHS[:, None] * posterior.spacing
        self.sharp = float(log_sum_exp(self._by_shape[self._is_narrow]))
        self.rounded = float(log_sum_exp(self._by_shape[~self._is_narrow]))

        # A stray point is a column that is 1 at one point near the bend, and 0 elsewhere.
        spikes = np.eye(len(curve))[abs(curve.x - bend.location) <= bend.search_radius]
        spike_log_prior = -np.log(thresholds.OUTLIER_RARITY * len(curve))
        stray_points = background.log_bayes_factors([[spikes]]).ravel() + spike_log_prior
        at_ends = posterior.log_odds[..., ~is_interior].ravel()
        no_bend = [0]
        self.rivals = float(log_sum_exp(np.concatenate([no_bend, stray_points, at_ends])))

    def log_odds_of_bend(self) -> float:
        """Return the log odds of a bend of any width over the rival explanations."""
        return float(np.logaddexp(self.sharp, self.rounded)) - self.rivals

    def is_sharp(self) -> bool:
        """Return whether the narrow forms hold their own against every other explanation."""
        log_odds = self.sharp - np.logaddexp(self.rounded, self.rivals)
        return bool(log_odds > thresholds.SHARP_LOG_ODDS)

    def location_and_spread(self) -> tuple[float, float]:
        """Return the posterior mean and standard deviation of the location."""
        probabilities = self._probabilities().sum(axis=(0, 1))
        mean = float(probabilities @ self._locations)
        return mean, float(np.sqrt(probabilities @ (self._locations - mean) ** 2))

    def width(self) -> float:
        """Return the posterior geometric mean of the apparent width, given that it is not zero."""
        log_odds = self._by_shape[:, 1:]
        probabilities = np.exp(log_odds - log_sum_exp(log_odds))
        return float(np.exp((probabilities * np.log(self._apparent_widths[:, 1:])).sum()))

    def favours_step(self) -> bool:
        """Return whether the forms with a step, of any width, are the more probable."""
        return bool(self._probabilities()[HAS_STEP].sum() > thresholds.STEP_PROBABILITY)

    def order(self, *, is_coarse: bool) -> Order:
        """Decide whether a sharp bend is a jump. A coarse grid needs higher odds to deny one.

        A narrow step with some width, or a very low power, may be either a blurred jump or a steep
        continuous rise. Such forms therefore count against both orders.
        """
        is_jump = np.zeros_like(self._is_narrow)
        is_jump[HAS_STEP, 0] = True
        for_jump = log_sum_exp(self._by_shape[is_jump]) - log_sum_exp(self._by_shape[~is_jump])
        if for_jump > thresholds.JUMP_LOG_ODDS:
            return Order.DISCONTINUOUS

        gentle = log_sum_exp(self._by_shape[~IS_STEEP])
        possible_jumps = log_sum_exp(self._by_shape[self._is_narrow & IS_STEEP[:, None]])
        if is_coarse:
            needed = thresholds.NO_LARGE_JUMP_LOG_ODDS
        else:
            needed = thresholds.NO_SMALL_JUMP_LOG_ODDS
        return Order.CONTINUOUS if gentle - possible_jumps > needed else Order.UNKNOWN

    def _probabilities(self) -> Array:
        """Return the posterior over (model, width, location), given that there is a bend."""
        return np.exp(self._log_odds - log_sum_exp(self._log_odds))


def _judge(curve: ScaledCurve, bend: Bend, others: list[Bend]) -> _Judgement | None:
    """Judge `bend` with `others` in the background. Return None if there is no sign of a bend."""
    hypotheses = _Hypotheses(curve, bend, others)
    log_odds = hypotheses.log_odds_of_bend()
    if log_odds < thresholds.SUGGESTIVE_LOG_ODDS:
        return None
    if log_odds < thresholds.EVIDENT_LOG_ODDS:
        location, _ = hypotheses.location_and_spread()
        reason = f"a faint feature near {curve.to_control(location):.4g}"
        return _Judgement(log_odds, Finding(Verdict.CANNOT_TELL, reason=reason, advice="add seeds"))
    if hypotheses.is_sharp():
        return _Judgement(log_odds, _describe_sharp(curve, bend, hypotheses))
    if _is_overall_curvature(curve, hypotheses):
        return None
    return _Judgement(log_odds, _describe_rounded(curve, bend, hypotheses))


def _is_overall_curvature(curve: ScaledCurve, hypotheses: _Hypotheses) -> bool:
    """Return whether a rounded bend overhangs the range, or the whole curve is a parabola."""
    location, _ = hypotheses.location_and_spread()
    half_width = hypotheses.width() / 2
    is_contained = curve.x[0] + half_width < location < curve.x[-1] - half_width
    return not is_contained or curve.is_parabola()


def _describe_sharp(curve: ScaledCurve, bend: Bend, hypotheses: _Hypotheses) -> Finding:
    """Return the finding for a sharp bend, in the units of the control."""
    location, spread = hypotheses.location_and_spread()
    spacing = curve.spacing_at(location)
    nearby_values = curve.y[abs(curve.x - location) < thresholds.COARSE_GRID_RADIUS * spacing]
    largest_change = abs(np.diff(nearby_values)).max(initial=0)
    is_coarse = largest_change > thresholds.COARSE_GRID_CHANGE * np.ptp(curve.y)
    order = hypotheses.order(is_coarse=is_coarse)

    reason = advice = ""
    if order is Order.UNKNOWN:
        reason = "a jump and a cusp fit about as well"
        advice = "add points near it"
    return Finding(
        Verdict.FOUND,
        location=curve.to_control(location),
        error=curve.to_control_length(np.hypot(spread, spacing / 2), at=location),
        width=0.0,
        order=order,
        feature=_classify_feature(curve, location, bend.width, hypotheses),
        reason=reason,
        advice=advice,
        spread=curve.to_control_length(spread, at=location),
        spacing=curve.to_control_length(spacing, at=location),
    )


def _describe_rounded(curve: ScaledCurve, bend: Bend, hypotheses: _Hypotheses) -> Finding:
    """Return the finding for a rounded bend, in the units of the control."""
    location, spread = hypotheses.location_and_spread()
    spacing = curve.spacing_at(location)
    width = hypotheses.width()
    if hypotheses.rounded - hypotheses.sharp > thresholds.ROUNDED_LOG_ODDS:
        reason = "a crossover, or a transition blurred by size or time"
        advice = "run larger sizes and later times, and see whether it sharpens"
    else:
        reason = "a sharp bend and a smooth one fit about as well"
        advice = "add seeds, and points near it"
    return Finding(
        Verdict.ROUNDED,
        location=curve.to_control(location),
        error=curve.to_control_length(math.hypot(spread, spacing / 2, width / 2), at=location),
        width=curve.to_control_length(width, at=location),
        feature=_classify_feature(curve, location, bend.width, hypotheses),
        reason=reason,
        advice=advice,
        spread=curve.to_control_length(spread, at=location),
        spacing=curve.to_control_length(spacing, at=location),
    )


def _classify_feature(
    curve: ScaledCurve, location: float, width: float, hypotheses: _Hypotheses
) -> Feature:
    """Name the appearance of a bend, from its posterior and from the points around it."""
    radius = max(
        thresholds.FEATURE_RADIUS_SPACINGS * curve.spacing_at(location),
        thresholds.FEATURE_RADIUS_WIDTHS * width,
    )
    values = curve.y[abs(curve.x - location) <= radius]
    has_dip = 0 < values.argmin() < len(values) - 1
    rises = values[[0, -1]] - values.min()
    is_two_sided = has_dip and rises.min() >= thresholds.MIN_DIP_SYMMETRY * rises.max()
    # In a rounded dip, a fitted step may only make up for a difference between the two sides.
    if hypotheses.favours_step() and (hypotheses.is_sharp() or not is_two_sided):
        return Feature.STEP
    return Feature.MINIMUM if has_dip else Feature.KINK
