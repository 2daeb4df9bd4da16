"""The search for the bends of a curve, and the posterior of one bend's form, width and location.

Bends are found one at a time, the most evident first:

1. A coarse scan tries a few forms along the whole curve, and picks the most probable region.
2. A close fit, `BendPosterior`, tries every form on a grid of widths and locations in that region.
3. The best form joins the background, and the scan is repeated until nothing more stands out.

The bends that this gives are only candidates; `detect` judges them. All locations and widths here
are on the scaled axis of a `ScaledCurve`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cidflow.analysis.transition import thresholds
from cidflow.analysis.transition.bend_models import (
    ALLOWS_ZERO_WIDTH,
    BEND_MODELS,
    HAS_STEP,
    SCAN_MODELS,
    evaluate_columns,
)
from cidflow.analysis.transition.evidence import Background, log_sum_exp
from cidflow.analysis.transition.scaled_curve import ScaledCurve
from cidflow.core.typing import Array

# Trial locations are offset by this fraction of their step, to keep them off the curve's points.
_LOCATION_OFFSET = 0.4
# Each refinement splits a cell of the grid of locations into this many.
_SUBDIVISIONS = 4


@dataclass(frozen=True)
class Bend:
    """The single best fit to one bend."""

    location: float
    width: float
    columns: list[Array]
    """The terms of the best form, evaluated at the curve's points."""
    search_radius: float = 0.0
    """How far from `location` the bend might plausibly lie."""


class Candidate(NamedTuple):
    """A bend, with the other bends that belong to the background while it is judged."""

    bend: Bend
    others: list[Bend]


class _ScanResult(NamedTuple):
    """The log odds of a bend anywhere in a curve, and the region where it most probably lies."""

    log_odds: float
    location: float
    search_radius: float


def background_with(curve: ScaledCurve, bends: Sequence[Bend]) -> Background:
    """Return the background that includes `bends`, with fixed shapes and free amplitudes."""
    return Background(curve, [column for bend in bends for column in bend.columns])


def find_bends(curve: ScaledCurve) -> list[Candidate]:
    """Return the candidate bends of a curve, the most evident first."""
    bends: list[Bend] = []
    # A bend that no form fits exactly leaves a residue, which the next scan finds. The residue
    # joins the background, but it is not a second bend.
    residues: list[Bend] = []
    while _can_fit_another(curve, bends + residues):
        background = background_with(curve, bends + residues)
        scan = _scan(curve, background)
        needed = thresholds.SUGGESTIVE_LOG_ODDS if bends else thresholds.MIN_LOG_ODDS_OF_FIRST_SCAN
        if scan.log_odds < needed:
            break
        bend = BendPosterior(curve, background, scan.location, scan.search_radius).best_fit()
        if any(_overlap(curve, bend, other) for other in bends):
            residues.append(bend)
        else:
            bends.append(bend)
    return [
        Candidate(bend, [other for other in bends + residues if not _overlap(curve, bend, other)])
        for bend in bends
    ]


def _can_fit_another(curve: ScaledCurve, fitted: list[Bend]) -> bool:
    """Return whether enough points remain, after one for each fitted amplitude and location."""
    parameter_count = sum(len(bend.columns) + 1 for bend in fitted)
    has_points = len(curve) >= thresholds.MIN_POINTS + parameter_count
    return has_points and len(fitted) < thresholds.MAX_BENDS


def _overlap(curve: ScaledCurve, first: Bend, second: Bend) -> bool:
    """Return whether two bends are too close to be told apart. A bend overlaps itself."""
    spacing = curve.spacing_at((first.location + second.location) / 2)
    widths = first.width + second.width
    min_separation = thresholds.OVERLAP_SPACINGS * spacing + thresholds.OVERLAP_WIDTHS * widths
    return abs(first.location - second.location) < min_separation


def _scan(curve: ScaledCurve, background: Background) -> _ScanResult:
    """Try a few forms and widths along the whole curve."""
    # The locations lie a quarter and three quarters of the way through each interval.
    count = min(2 * len(curve) - 2, thresholds.MAX_SCAN_LOCATIONS)
    fractional_indices = np.linspace(0.25, len(curve) - 1.25, count)
    locations = np.interp(fractional_indices, np.arange(len(curve)), curve.x)
    spacings = np.array([curve.spacing_at(location) for location in locations])
    rounded_widths = np.geomspace(
        thresholds.MIN_SCAN_WIDTH * spacings,
        np.maximum(spacings, thresholds.MAX_WIDTH / 2),
        thresholds.SCAN_WIDTH_COUNT,
    )
    widths = np.array([np.zeros(count), *rounded_widths])  # (width, location)
    columns = evaluate_columns(SCAN_MODELS, curve.x - locations[:, None], widths[..., None])
    log_factors = background.log_bayes_factors(columns)  # (model, width, location)

    by_location = log_sum_exp(log_factors, (0, 1))
    best = int(by_location.argmax())
    best_width = widths[log_sum_exp(log_factors[:, :, best], 0).argmax(), best]
    distances = abs(locations - locations[best])
    is_plausible = by_location > by_location[best] - thresholds.PLAUSIBLE_LOCATION_LOG_ODDS
    farthest_plausible = distances[is_plausible & (distances < thresholds.MAX_WIDTH)].max()
    return _ScanResult(
        log_odds=float(log_sum_exp(log_factors) - np.log(log_factors.size)),
        location=locations[best],
        search_radius=max(
            thresholds.MIN_SEARCH_RADIUS * spacings[best], best_width, farthest_plausible
        ),
    )


class BendPosterior:
    """The odds of every form, width and location of a bend within `search_radius` of `centre`.

    The prior of the location is uniform over the whole scaled axis. A width of zero has the prior
    `thresholds.SHARP_PRIOR`. Within each of the two classes, sharp and rounded, all pairs of a form
    and a width are equally probable.

    Attributes
    ----------
    spacing
        The spacing of the curve's points at `centre`.
    widths
        The widths that were tried. The first is 0, and the others rise geometrically.
    locations
        The locations that were tried, in no particular order.
    log_odds
        The logarithm of the Bayes factor times the prior, over (model, width, location). The
        `log_sum_exp` of any part of this table gives the log odds of that hypothesis over the
        background alone. Combinations that were not tried are −inf.
    """

    def __init__(
        self, curve: ScaledCurve, background: Background, centre: float, search_radius: float
    ) -> None:
        self._curve = curve
        self._background = background
        self._search_radius = search_radius
        self.spacing = curve.spacing_at(centre)
        self.widths = _trial_widths(self.spacing)

        per_side = thresholds.LOCATIONS_PER_SIDE
        step = search_radius / per_side
        self.locations = centre + step * (np.arange(-per_side, per_side) + _LOCATION_OFFSET)
        self._log_factors = np.concatenate(
            [self._sharp_log_factors(self.locations), self._rounded_log_factors(self.locations)],
            axis=1,
        )
        # The length of the axis that each location stands for, over (width, location).
        self._cell_sizes = np.full(self._log_factors.shape[1:], step)
        for _ in range(thresholds.LOCATION_REFINEMENTS):
            self._subdivide_best_cells(step)
            step /= _SUBDIVISIONS

        priors = np.zeros((len(BEND_MODELS), len(self.widths)))
        priors[ALLOWS_ZERO_WIDTH, 0] = thresholds.SHARP_PRIOR / ALLOWS_ZERO_WIDTH.sum()
        priors[:, 1:] = (1 - thresholds.SHARP_PRIOR) / priors[:, 1:].size
        with np.errstate(divide="ignore"):
            self.log_odds = self._log_factors + np.log(priors[..., None] * self._cell_sizes)

    def best_fit(self) -> Bend:
        """Return the most probable form and width, at their most probable location."""
        # Cells differ in size, so the form and width are chosen after summing over locations.
        by_shape = log_sum_exp(self.log_odds, 2)
        model_index, width_index = np.unravel_index(by_shape.argmax(), by_shape.shape)
        location = self.locations[self.log_odds[model_index, width_index].argmax()]
        width = self.widths[width_index]
        (columns,) = evaluate_columns([BEND_MODELS[model_index]], self._curve.x - location, width)
        return Bend(location, width, columns, self._search_radius)

    def _subdivide_best_cells(self, step: float) -> None:
        """Refine the grid for the forms of zero width, which are sensitive to their location.

        Cells of the size `step` are split at and beside the best location of the forms with a step,
        and that of the forms without one. The rounded forms keep the original grid.
        """
        sharp_cell_sizes = self._cell_sizes[0]
        log_odds = self._log_factors[:, 0] + np.log(np.maximum(sharp_cell_sizes, 1e-300))
        best = [log_sum_exp(log_odds[models], 0).argmax() for models in (~HAS_STEP, HAS_STEP)]
        distances = abs(self.locations[:, None] - self.locations[best])
        is_adjacent = (distances < 1.01 * step).any(axis=1)  # The 1% allows for rounding.
        is_split = is_adjacent & np.isclose(sharp_cell_sizes, step)
        self._cell_sizes[0, is_split] = 0

        fine_step = step / _SUBDIVISIONS
        fine_offsets = fine_step * (np.arange(_SUBDIVISIONS) - (_SUBDIVISIONS - 1) / 2)
        locations = (self.locations[is_split, None] + fine_offsets).ravel()
        log_factors = np.full((len(BEND_MODELS), len(self.widths), len(locations)), -np.inf)
        log_factors[:, :1] = self._sharp_log_factors(locations)
        cell_sizes = np.zeros((len(self.widths), len(locations)))
        cell_sizes[0] = fine_step

        self.locations = np.append(self.locations, locations)
        self._log_factors = np.concatenate([self._log_factors, log_factors], axis=2)
        self._cell_sizes = np.hstack([self._cell_sizes, cell_sizes])

    def _sharp_log_factors(self, locations: Array) -> Array:
        """Return the log Bayes factors at zero width, with the shape (models, 1, locations)."""
        models = list(itertools.compress(BEND_MODELS, ALLOWS_ZERO_WIDTH))
        offsets = self._curve.x - locations[:, None]
        columns = evaluate_columns(models, offsets, self.widths[:1, None, None])
        log_factors = np.full((len(BEND_MODELS), 1, len(locations)), -np.inf)
        log_factors[ALLOWS_ZERO_WIDTH] = self._background.log_bayes_factors(columns)
        return log_factors

    def _rounded_log_factors(self, locations: Array) -> Array:
        """Return the log Bayes factors over (model, width above zero, location)."""
        offsets = self._curve.x - locations[:, None]
        columns = evaluate_columns(BEND_MODELS, offsets, self.widths[1:, None, None])
        return self._background.log_bayes_factors(columns)


def _trial_widths(spacing: float) -> Array:
    """Return zero, and a geometric series from the least resolved width to the greatest."""
    narrowest = thresholds.MIN_RESOLVED_WIDTH * spacing
    widest = max(thresholds.MAX_WIDTH, 2 * narrowest)
    steps = np.log(thresholds.MAX_WIDTH / narrowest) / np.log(thresholds.WIDTH_RATIO)
    count = int(np.clip(steps, thresholds.MIN_WIDTH_STEPS, thresholds.MAX_WIDTH_STEPS)) + 1
    return np.append(0, np.geomspace(narrowest, widest, count))
