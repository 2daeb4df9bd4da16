"""The tuned thresholds of the analyses in time.

No benchmark is on record as having set any of these values, so treat them as judgements. Each
group names the benchmark or test that checks its values together. Run that after a change, and
compare with docs/known-answers.md. docs/analysis-methods.md describes the methods.

The thresholds of the entropy rate and entropy production estimators themselves are in
`cidflow.measure.temporal`.
"""

# Fitting a relaxation curve to A t^(−δ) exp(−t/τ) + y∞
#
# Checked by `python -m benchmarks.zoo.exponents` (directed percolation), and on exact decays, power
# laws and the mean-field contact process by tests/analysis/dynamics/test_relaxation.py.

DEFAULT_FIRST_TIME = 3.0
"""The first time to fit by default, in the model's time units. This is the paper's choice."""

MIN_TIMES = 7
"""The fewest times that a fit of the four parameters may use."""

MAX_DECAY_EXPONENT = 2.0
"""The upper bound on δ. The lower bound is 0."""

MAX_FRACTION_OF_EXPONENT_BOUND = 0.99
"""A δ above this fraction of `MAX_DECAY_EXPONENT` has run into its bound, and the fit failed."""

MIN_DECAY_TO_SCATTER = 6.0
"""The smallest range of the fitted curve that counts as a decay, in residual standard errors."""

MIN_DURATION = 3.0
"""How long a curve must last to count as relaxed, in units of τ."""

MAX_TAU_ERROR = 0.5
"""The largest relative error at which τ is still reported."""

TAIL_START = 0.1
"""Where the fit of the tail starts, in units of τ. Earlier times would bias τ."""

MAX_TAIL_STEP = 4
"""The most times that one iteration drops, so that a poor early τ cannot skip the decay."""


# The systematic error of τ, which arises because the fitted form is seldom exact
#
# Checked as above. The tests compare the error with the scatter of τ, and with its true value.

LATE_WINDOW_START = 0.3
"""Where a second, later fit starts, in units of τ. It shows how τ depends on the window."""

MIN_LATE_WINDOW_TIMES = 6
"""The fewest times that the later fit needs. With fewer, it is skipped."""

WINDOW_ERROR_FACTOR = 1.5
"""The error of log τ, as a multiple of its shift beyond noise in the later fit."""

FORM_ERROR_FRACTION = 0.25
"""The smallest systematic error of log τ, as a fraction of the larger of two quantities.

One is how far log τ moved between the fit of all times and the fit of the tail. The other is δ²,
because the steeper a power law is, the more τ depends on how that law is cut off.
"""


# Telling an exponential decay from a power law (t + t0)^(−δ), which has no τ
#
# Checked on noisy power laws by tests/analysis/dynamics/test_relaxation.py, and at the critical
# point of directed percolation by `python -m benchmarks.zoo.exponents`.

POWER_LAW_EXPONENTS = (0.01, 2.5)
"""The range of δ for the power law that is fitted to all the times."""

SLOW_POWER_LAW_EXPONENTS = (0.01, 0.7)
"""The range of δ for the power law that is fitted to the tail alone."""

MIN_CHI2_GAIN = 4.0
"""How much better than a power law the exponential form must fit, in χ²."""

CHANCE_CHI2_GAIN = 13.3
"""The χ² that four free parameters gain by chance once in 100 fits. It is a quantile, not tuned."""

MIN_DURBIN_WATSON = 1.3
"""Residuals count as noise above this Durbin–Watson statistic, which is 2 for white noise."""


# Fitting the exponent ν∥ of τ ~ |ρ − ρc|^(−ν∥)
#
# Checked by `python -m benchmarks.zoo.exponents` against ν∥ = 1.734. The coverage of the interval
# is checked by tests/analysis/dynamics/test_relaxation.py.

MIN_DISTANCE_IN_ERRORS = 2.0
"""The default smallest distance from the transition, in units of the error of its location."""

MAX_RELATIVE_DISTANCE = 0.2
"""The default largest distance from the transition, as a fraction of the critical value."""

MIN_EXPONENT_POINTS = 4
"""The fewest relaxation times that one side of the transition needs."""

MIN_DISTANCE_RATIO = 2.0
"""The smallest ratio of the farthest to the nearest distance among those points."""

BOOTSTRAP_RESAMPLES = 2000
"""The number of resamples for the 95% interval of ν∥."""


# Films
#
# No benchmark checks this value.

MAX_FRAME_INTERVAL_RATIO = 1.1
"""The largest ratio of the longest to the shortest interval between evenly spaced frames."""
