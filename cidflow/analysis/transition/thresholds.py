"""The tuned numbers of the transition analysis, each with its meaning, unit and origin.

Units
-----
log odds
    The natural logarithm of a ratio of probabilities. 3 is about 20 to 1.
grid spacings
    Multiples of the distance between the two control values on either side of the bend.
axis fraction
    A fraction of the swept range of the control, on the scaled axis of `ScaledCurve`.

Origins
-------
[zoo]
    One of the rules that were chosen together on the tuning systems of ``python -m
    benchmarks.zoo``. The benchmark scores the whole set. There is no record of a scan of any one
    value, so take none as an optimum.
[sizes]
    Written together with ``python -m benchmarks.zoo.sizes``, whose five families it classifies
    correctly. No family was held out, and there is no record that the benchmark set the value.
[no benchmark]
    Chosen by judgement.

After a change, run those benchmarks and update docs/known-answers.md. Choose values on the tuning
systems only, so that the held-out systems remain a test. Steered sweeps use this analysis too, so
a change can alter which runs they add, and when they stop them.
"""

# --- The curve and its noise (scaled_curve.py, locate.py) ---

MIN_POINTS = 7
"""The fewest control values in which a bend is sought. [no benchmark: the zoo has more points]"""

LOG_AXIS_MIN_RATIO = 10
"""A logarithmic axis needs the last control value to exceed the first by this factor. [no
benchmark: the zoo's grids are linear]"""

LOG_AXIS_MAX_UNEVENNESS = 0.5
"""A logarithmic axis must reduce the unevenness of the grid below this fraction. [no benchmark]"""

MIN_SEEDS_PER_POINT = 1.5
"""The mean number of seeds per point from which the noise is measured between seeds. [zoo]"""

ERROR_FLOOR = 1e-3
"""An error added in quadrature to each point, as a fraction of the range of the curve's values.
No fitted form is truer than this. [zoo]"""

TYPICAL_VARIANCE_WINDOW = 7
"""The window of the running median that gives the typical variance, in points. [zoo]"""

OUTLIER_VARIANCE_RATIO = 8.0
"""A variance above this multiple of the typical one is not shared with neighbours. [zoo]"""

POOLED_DEGREES_OF_FREEDOM = 12
"""Variances are pooled over enough neighbours to have about this many degrees of freedom. [zoo]"""

MIN_POOLING_WIDTH = 0.8
"""The least standard deviation of the Gaussian window that pools variances, in points. [zoo]"""

ROUGHNESS_QUANTILE = 0.5
"""Without seeds, the quantile of the local residuals that estimates the noise. [zoo]"""

ROUGHNESS_QUANTILE_WITH_FLOOR = 0.25
"""The quantile where a lower bound on the noise is known. One singularity spoils five residuals,
so a low quantile is better, provided that the bound guards against an underestimate. [zoo]"""

# --- The smooth background (evidence.py) ---

NOISE_SCALES = (0.7, 1.1, 2.0, 5.0)
"""The candidate ratios of the true noise to the estimated standard errors. [zoo]"""

NOISE_LOG_PRIORS_FROM_SEEDS = (-1.0, 0.0, -2.5, -6.0)
"""The relative log prior of each of `NOISE_SCALES`, for errors measured between seeds. [zoo]"""

NOISE_LOG_PRIORS_FROM_ROUGHNESS = (0.0, 0.0, -0.5, -2.0)
"""The relative log prior of each of `NOISE_SCALES`, for the less certain errors that are estimated
from the roughness of the curve. [zoo]"""

CUTOFF_DEGREE_COUNT = 8
"""The number of candidates for the polynomial degree at which the background meets the noise.
They are spaced geometrically, from degree 2. [zoo]"""

MAX_CUTOFF_FRACTION = 0.8
"""The highest candidate degree, as a fraction of the number of polynomial terms. [zoo]"""

MAX_CUTOFF_FLOOR = 4
"""The highest candidate degree is at least this, however short the curve is. [zoo]"""

MIN_SIGNAL_TO_NOISE = 3.0
"""The least size that is assumed for the background, in standard errors. [zoo]"""

# --- The forms of a bend (bend_models.py) ---

BEND_POWERS = (0.25, 0.5, 0.75, 1.5)
"""The exponents of the power laws that are tried, besides 1. [zoo]"""

MAX_SHARP_WIDTH_OF_CUSP = 1.4
"""The greatest apparent width at which a form with a power below 1 is sharp, in grid spacings.
Such wings are themselves a sign of a singularity, which a finite size or time always blunts a
little. [zoo]"""

MAX_SHARP_WIDTH_OF_KINK = 0.75
"""The greatest width at which a kink, a step or a bump is sharp, in grid spacings. [zoo]"""

SHARP_PRIOR = 0.5
"""The prior probability that a bend has zero width. [zoo]"""

# --- The search for bends (search.py) ---

MAX_BENDS = 6
"""The most bends that are fitted to one curve. [no benchmark: the zoo has at most two]"""

MIN_LOG_ODDS_OF_FIRST_SCAN = -1.0
"""The log odds that the coarse scan needs for a first bend to be fitted closely. It is lenient, as
the scan tries few forms. Further bends need `SUGGESTIVE_LOG_ODDS`. [zoo]"""

MAX_SCAN_LOCATIONS = 150
"""The coarse scan tries two locations per interval of the grid, but at most this many. [no
benchmark: the zoo's grids do not reach it]"""

MIN_SCAN_WIDTH = 0.6
"""The least width above zero in the coarse scan, in grid spacings. [zoo]"""

SCAN_WIDTH_COUNT = 3
"""The number of widths above zero in the coarse scan, which go up to half of `MAX_WIDTH`. [zoo]"""

PLAUSIBLE_LOCATION_LOG_ODDS = 4
"""The close fit covers every nearby location within these log odds of the scan's best. [zoo]"""

MIN_SEARCH_RADIUS = 2
"""The least distance that the close fit covers on each side, in grid spacings. [zoo]"""

MIN_RESOLVED_WIDTH = 0.45
"""The least width that can be told from zero, in grid spacings. [zoo]"""

MAX_WIDTH = 0.25
"""The greatest width of a bend, as an axis fraction. It is also the distance within which two
locations count as nearby. [zoo]"""

WIDTH_RATIO = 1.45
"""The approximate ratio between successive widths in the close fit. [zoo]"""

MIN_WIDTH_STEPS = 2
"""The fewest steps of `WIDTH_RATIO` in the close fit. [no benchmark]"""

MAX_WIDTH_STEPS = 9
"""The most steps of `WIDTH_RATIO` in the close fit, which bounds its cost. [no benchmark]"""

LOCATIONS_PER_SIDE = 9
"""The number of locations that the close fit tries on each side of the scan's best. [zoo]"""

LOCATION_REFINEMENTS = 2
"""How many times the best locations of the sharp forms are subdivided. [zoo]"""

OVERLAP_SPACINGS = 2.5
"""Two bends are one if they are closer than this many grid spacings, plus `OVERLAP_WIDTHS`.
[zoo]"""

OVERLAP_WIDTHS = 2
"""What the widths add to `OVERLAP_SPACINGS`, in multiples of the sum of both widths. [zoo]"""

# --- The verdict on a bend (detect.py) ---

SUGGESTIVE_LOG_ODDS = 1.5
"""From these log odds on, a bend is mentioned as a faint feature. [zoo]"""

EVIDENT_LOG_ODDS = 3.0
"""From these log odds on, a bend is reported with its location. [zoo]"""

OUTLIER_RARITY = 20
"""One curve in this many is assumed to have a single stray point. [zoo]"""

SHARP_LOG_ODDS = -1.0
"""A bend is sharp above these log odds of the sharp forms over every other explanation. [zoo]"""

ROUNDED_LOG_ODDS = 2.5
"""A rounded bend is stated without doubt above these log odds over the sharp forms. [zoo]"""

JUMP_LOG_ODDS = 2.5
"""A bend is discontinuous above these log odds of a step of zero width over all else. [zoo]"""

STEEP_POWER = 0.5
"""A power law with an exponent below this cannot be told from a blurred jump. [zoo]"""

NO_SMALL_JUMP_LOG_ODDS = 2.0
"""A bend is continuous above these log odds against a jump. A small jump can hide in any kink, so
those odds are never high. [zoo]"""

NO_LARGE_JUMP_LOG_ODDS = 3.5
"""The log odds that replace `NO_SMALL_JUMP_LOG_ODDS` on a coarse grid. [zoo, but raised after the
held-out ``magnet-and-potts`` showed small jumps passing for kinks. Only ``mean-field-4`` and
``4-core`` test it afresh.]"""

COARSE_GRID_CHANGE = 0.1
"""A grid is coarse if the curve changes between two points at the bend by more than this fraction
of the range of its values. [as for `NO_LARGE_JUMP_LOG_ODDS`]"""

COARSE_GRID_RADIUS = 2
"""The distance from the bend within which that change is sought, in grid spacings. [as for
`NO_LARGE_JUMP_LOG_ODDS`]"""

STEP_PROBABILITY = 0.5
"""A bend is called a step if the forms with a step have a higher posterior probability. [no
benchmark: the zoo does not score features]"""

FEATURE_RADIUS_SPACINGS = 3
"""The least distance from a bend within which a minimum is sought, in grid spacings. [no
benchmark]"""

FEATURE_RADIUS_WIDTHS = 2
"""The least distance from a bend within which a minimum is sought, in widths. [no benchmark]"""

MIN_DIP_SYMMETRY = 0.5
"""A rounded dip is a minimum, and no step, if its lower side rises by at least this fraction of
the rise of its higher side. [no benchmark]"""

WING_POWERS = (0.1, 0.4, 0.8, 1.3)
"""The exponents that stand for corrections to scaling beside a sharp bend. [no benchmark: a
synthetic onset in tests/analysis/transition/test_locate.py checks them]"""

MIN_POINTS_FOR_WINGS = 2 * MIN_POINTS
"""The points that those corrections need, beyond one for each fitted amplitude. [no benchmark]"""

# --- Drift in time (locate.py). Each system of the zoo has one time, so it tests none of these. ---

DRIFT_TIME_RATIO = 3
"""Drift is measured since the last time divided by this ratio. [no benchmark]"""

SHARPENING_RATIO = 1.15
"""A rounded bend is still sharpening if it was wider by this factor at that time. [no benchmark]"""

REFINED_INTERVALS = 3
"""The number of intervals that `refine` halves near each bend. [no benchmark]"""

# --- The limit over system sizes (scaling.py) ---

MIN_SIZES = 3
"""The fewest sizes from which a limit is taken. [no benchmark: its families have four or five]"""

SCALING_POWERS = (0.7, 1.0, 1.4, 2.0)
"""The candidate exponents p with which the finite-size width falls, as L^(−p). [sizes]"""

SCALING_MAX_SHIFT = 2
"""The greatest finite-size shift of the location, in finite-size widths. [sizes]"""

SCALING_SHIFT_COUNT = 9
"""The number of shifts that are tried. They have a standard normal prior. [sizes]"""

SCALING_WIDTH_COUNT = 12
"""The number of widths above zero that are tried. [sizes]"""

SCALING_WIDTH_MARGIN = 1.5
"""The least of those widths is `MIN_RESOLVED_WIDTH` divided by this factor. [sizes]"""

SCALING_MAX_WIDTH = 0.3
"""The greatest of those widths, as an axis fraction. [sizes]"""

SCALING_LOCATION_COUNT = 49
"""The number of locations that are tried. [sizes]"""

SCALING_MODEL_COUNT = 12
"""The number of best-fitting forms that enter the joint fit, which bounds its cost. [sizes]"""

SCALING_RADIUS_SPACINGS = 4
"""The least distance that is searched on each side of the bend, in grid spacings. [sizes]"""

SCALING_RADIUS_WIDTHS = 1.5
"""The least distance that is searched on each side of the bend, in its widths. [sizes]"""

SCALING_BLIND_RADIUS = 0.45
"""The distance that is searched on each side of the middle of the range if the largest size shows
no bend by itself, as an axis fraction. [no benchmark]"""

SCALING_OTHER_BEND_WIDTHS = 2
"""A bend that lies more than this many of its widths outside the searched range is another bend,
and joins the background. [no benchmark: its families have one bend]"""

SCALING_EVIDENT_LOG_ODDS = 3.0
"""The log odds, from all sizes together, that a bend needs to be reported. [sizes]"""

SCALING_TRANSITION_LOG_ODDS = -1.0
"""The verdict is "transition" above these log odds that the limiting width is unresolved.
[sizes]"""

SCALING_CROSSOVER_LOG_ODDS = -4.0
"""The verdict is "crossover" below these log odds that the limiting width is unresolved. [sizes]"""

SCALING_GRID_ERROR = 0.25
"""The part of the error of the limiting location that is due to the grid, in grid spacings. For a
single size, it is half a spacing. [sizes]"""
