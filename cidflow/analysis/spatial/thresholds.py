"""The tuned thresholds of the spatial analyses.

No benchmark is on record as having set any of these values, so treat them as judgements. Each
group names the benchmark or test that checks its values together. Run that after a change, and
compare with docs/known-answers.md. docs/analysis-methods.md describes the methods.
"""

# Fitting the highest peak of a spectrum (peak_fit.py)
#
# Checked by `python -m benchmarks.zoo.lengths` and by
# tests/analysis/spatial/test_correlation_length.py, against the exact lengths of the Ising model
# and of Markov chains. A "width" is the half-width m of the peak, and a "mode" is one independent
# Fourier mode.

MAX_SYMBOLS = 16
"""How many of the commonest symbols contribute to the spectrum."""

BRAGG_POWER_DIVISOR = 10
"""A Bragg peak is a single mode with more than the total power divided by this number."""

BRAGG_POWER_TO_MEAN = 30
"""A Bragg peak must also exceed this multiple of the mean power, which matters with few modes."""

SHELL_RESOLUTION = 300
"""The number of shells per unit of k^(1/3), so that the shells are thinnest near k = 0."""

MIN_SCATTER_DEGREES_OF_FREEDOM = 300
"""The scatter within shells is measured only with more degrees of freedom than this."""

MIN_MODES = 40
"""The fewest modes that a fit uses. Its window is widened until it holds this many."""

MIN_SHELLS = 8
"""The fewest shells that a fit uses."""

WIDE_WINDOW = 6.0
"""How far from the top of the peak the main fit extends, in widths."""

NARROW_WINDOW = 2.5
"""How far the second fit extends, in widths. It checks that the width is the same near the top."""

MIN_PEAK_LOG_LIKELIHOOD = 15.0
"""How much more likely than a flat spectrum a peak must be, in nats."""

MIN_RESOLVED_WIDTH = 1.5
"""The narrowest peak that the lattice resolves, in units of its smallest wavenumber."""

FORM_ERROR = 0.04
"""The relative error that is allowed for an inexact form, in both the spectrum and the length."""

GOODNESS_OF_FIT_BINS = 8
"""The number of bins of wavenumber, per axis, in which a fit is compared with the spectrum."""

GOODNESS_OF_FIT_P_VALUE = 1e-4
"""A fit is rejected if a misfit as large as its own has a lower probability than this."""

MIN_MIXTURE_CHI2_GAIN = 8.0
"""How much better than one peak a mixture of widths must fit to show a longer length, in χ²."""

MIN_NARROW_FRACTION = 0.15
"""The fraction of that mixture's height that must also lie in peaks narrower than the fit."""

LOWEST_MODES = 6
"""How many modes of lowest wavenumber are tested for the sign of an unresolved peak."""

REFERENCE_MODES = (15, 100)
"""The range of modes, ranked by wavenumber, with which those lowest modes are compared."""

MIN_RISE = 3
"""The ratio of the mean powers of those two groups above which there is an unresolved peak."""


# Checking the length by compression (correlation_length.py)
#
# Checked as above, including the critical Ising model (order outgrows the lattice) and the
# Rudin–Shapiro sequence (hidden order). Only the test has a case of islands in a sea. "Order" is
# 1 − relative CID, which is dimensionless.

MAX_SUBLATTICES = 16
"""The most sublattices that are compressed and averaged at each spacing."""

MIN_SUBLATTICE_SITES = 256
"""The default spacings end where a sublattice would have fewer sites than this."""

MAX_DEFAULT_SPACING = 1024
"""The largest default spacing, in sites."""

MIN_ORDER_TO_NOISE = 4.0
"""The smallest order that is significant, in units of its noise."""

MIN_ORDER = 0.005
"""The smallest order that is significant, however low the noise is."""

MAX_EXPLAINED_SPACING = 4.0
"""The spacing beyond which pair correlations leave no order, in correlation lengths."""

MIN_HIDDEN_ORDER_RATIO = 4.0
"""Order is hidden if it exceeds `MIN_ORDER` plus this multiple of what pairs of sites show."""

MAX_LENGTH_ERROR = 0.25
"""The largest relative error at which a length is still reported."""

MIN_LENGTHS_PER_SIDE = 12
"""How many correlation lengths the shortest side of the lattice must hold."""

SEA_FRACTION = 0.6
"""A symbol that covers more than this fraction of the sites is a sea, and the others islands."""

MIN_LENGTHS_PER_SIDE_IN_SEA = 72
"""How many correlation lengths the shortest side must hold if one symbol is a sea.

The length is then set by the largest islands, which a single snapshot often lacks.
"""


# The shuffled baseline of the relative CID (local_cid.py)
#
# No benchmark checks these values. tests/analysis/spatial/test_local_cid.py checks that the
# relative CID of independent sites is 1 within 3%.

SHUFFLED_SITES = 2**18
"""Enough shuffled copies are averaged to exceed this many sites in all."""

MAX_SHUFFLED_COPIES = 16
"""The most shuffled copies that are averaged, however small the lattice is."""


# The number variance (structure.py)
#
# No benchmark checks this value. tests/analysis/spatial/test_structure.py checks the variance of
# independent sites, up to the largest default window, within 4%.

LONG_WAVE_MODES = 8
"""How many wave vectors of lowest wavenumber estimate the variance of the total count."""
