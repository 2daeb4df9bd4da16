"""The correlation length of a snapshot, from the width of the highest peak of its spectrum.

Correlations that decay as exp(−r/ξ), times a power that depends on the dimension, give an
Ornstein–Zernike peak: 1 / (m² + q²) at a distance q from its top, with the width m = 2 sinh(1/2ξ).
Unlike the correlations at different distances, the Fourier modes are nearly independent. Whittle's
likelihood, which treats the power of each mode as an exponential variate, therefore gives a
realistic error.

The peak is first sought at a corner of the Brillouin zone, as for a ferromagnet or an
antiferromagnet. Failing that, it is sought on a ring of constant |k|, as for correlations that
oscillate.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize, stats

from cidflow.analysis.spatial import thresholds
from cidflow.core.typing import Array

_INITIAL_WIDTH = 0.5  # in radians per site
_SMOOTHING_SHELLS = 9  # in the moving average that gives a ring's initial radius
_WINDOW_ITERATIONS = 5  # of fitting the peak and adapting the window to its width
_REWEIGHTING_ITERATIONS = 4  # of weighted least squares, which approach the Whittle fit
_FLAT_WIDTH = 1e9  # A peak of this width is a constant background.


@dataclass(frozen=True)
class _Shells:
    """A spectrum whose modes are pooled by wavenumber and by main axis, lowest wavenumber first."""

    k: Array
    """The mean distance of each shell's modes from the chosen corner, or from k = 0 for a ring."""
    axis: Array
    """The axis along which the shell's wave vectors have their largest component."""
    power: Array
    """The mean power of the shell's modes."""
    weight: Array
    """The effective number of independent exponential variates in that mean."""


@dataclass(frozen=True)
class _Peak:
    """A peak that was fitted to some of the shells."""

    width: float
    centre: float
    """The radius of the ring, or 0 for a peak at a corner."""
    log_width_error: float
    window: Array
    """A mask of the shells that were fitted."""
    fitted_power: Array
    """The fitted power in each of those shells."""


def spectral_length(labels: Array) -> tuple[float, float]:
    """Return the correlation length of a lattice of integer labels, and its error, in sites.

    The length is NaN if the spectrum has no Ornstein–Zernike peak, and infinite if its peak is too
    narrow to resolve. The error is infinite if the spectrum shows a longer length as well, and NaN
    if the length is not finite.
    """
    power = _power_spectrum(labels)
    if _has_bragg_peak(power):
        return np.inf, np.nan
    for ring in (False, True):
        shells = _pool_into_shells(power, corner=None if ring else _highest_corner(power))
        if shells is None:
            break
        peak = _fit_with_adaptive_window(shells, ring)
        if _log_likelihood_gain(shells, peak) < thresholds.MIN_PEAK_LOG_LIKELIHOOD:
            continue
        is_good_fit = _is_good_fit(shells, peak)
        is_unresolved = peak.width < thresholds.MIN_RESOLVED_WIDTH * shells.k.min()
        if is_unresolved and (is_good_fit or _rises_at_lowest_modes(shells)):
            return np.inf, np.nan
        if is_good_fit:
            return _length_and_error(shells, peak, ring)
    return np.nan, np.nan


def _length_and_error(shells: _Shells, peak: _Peak, ring: bool) -> tuple[float, float]:
    """Convert the width of a well-fitted peak to a length, and estimate the error of that."""
    length = 1 / (2 * np.arcsinh(peak.width / 2))
    if _has_narrower_component(shells, peak):
        return length, np.inf
    # The true length belongs to the very top of the peak. If a fit nearer the top gives a width
    # that differs by more than its noise, the difference is a systematic error.
    top = _fit_peak(shells, _window(shells, peak, thresholds.NARROW_WINDOW), start=peak, ring=ring)
    squared_drift = max(np.log(top.width / peak.width) ** 2 - 2 * top.log_width_error**2, 0)
    form_error = 2 * thresholds.FORM_ERROR if ring else thresholds.FORM_ERROR
    relative_error = np.sqrt(peak.log_width_error**2 + 4 * squared_drift + form_error**2)
    return length, length * relative_error


# The spectrum


def _power_spectrum(labels: Array) -> Array:
    """Sum the power spectra of the indicator fields of the commonest symbols.

    The sum does not depend on how the symbols are numbered.
    """
    counts = np.bincount(labels.ravel())
    # With only two symbols, both have the same spectrum.
    symbol_count = 1 if len(counts) == 2 else thresholds.MAX_SYMBOLS
    symbols = np.argsort(-counts, kind="stable")[:symbol_count]
    indicators = (labels == symbol for symbol in symbols)
    total = sum(abs(fft.fftn(indicator - indicator.mean())) ** 2 for indicator in indicators)
    return np.asarray(total) / labels.size


def _has_bragg_peak(power: Array) -> bool:
    """Return whether a single mode dominates the spectrum, which means long-range order."""
    limit = max(
        power.sum() / thresholds.BRAGG_POWER_DIVISOR, thresholds.BRAGG_POWER_TO_MEAN * power.mean()
    )
    return bool(power.max() > limit)


def _highest_corner(power: Array) -> Array:
    """Return the corner of the Brillouin zone around which the power is highest.

    Each component of the wave vector is 0, or π if neighbours along that axis tend to differ.
    """
    smoothed = ndimage.uniform_filter(power, [side // 8 + 1 for side in power.shape], mode="wrap")
    corners = itertools.product(*((0, side // 2) for side in power.shape))
    highest = max(corners, key=lambda corner: smoothed[corner])
    return np.pi * (np.array(highest) > 0)


def _pool_into_shells(power: Array, corner: Array | None) -> _Shells | None:
    """Pool the modes into shells, or return None if there are too few or they have no power.

    The shells surround `corner` in the lattice's own metric, which is 2 |sin(q/2)| along each axis.
    If `corner` is None, they are shells of constant |k|.
    """
    axes = [2 * np.pi * abs(fft.fftfreq(side)) for side in power.shape]
    if corner is not None:
        axes = [2 * abs(np.sin((k - top) / 2)) for k, top in zip(axes, corner, strict=True)]
    components = np.reshape(np.meshgrid(*axes, indexing="ij"), (power.ndim, -1))
    k = np.linalg.norm(components, axis=0)
    included = k > 1e-9
    included[0] = False  # This mode is the mean, which has been subtracted.
    k = k[included]
    main_axis = components.argmax(axis=0)[included]
    mode_power = power.ravel()[included]
    # The lattice is real, so its spectrum holds each independent mode twice.
    if len(k) < 2 * thresholds.MIN_MODES or mode_power.max() < 1e-12:
        return None

    radial_bin = np.rint(thresholds.SHELL_RESOLUTION * k ** (1 / 3)).astype(int)
    keys, shell_index, counts = np.unique(
        radial_bin * power.ndim + main_axis, return_inverse=True, return_counts=True
    )
    floor = 1e-9 * mode_power.mean()  # The likelihood needs a positive power in every shell.
    shell_power = np.bincount(shell_index, mode_power) / counts + floor

    # One exponential variate has a relative variance of 1. A sum over several symbols has less,
    # and so counts as several variates.
    relative_variance = 1.0
    degrees_of_freedom = np.maximum(counts - 2, 0).sum()
    if degrees_of_freedom > thresholds.MIN_SCATTER_DEGREES_OF_FREEDOM:
        deviations = mode_power / shell_power[shell_index] - 1
        relative_variance = np.sum(deviations**2) / degrees_of_freedom
    return _Shells(
        k=np.bincount(shell_index, k) / counts,
        axis=keys % power.ndim,
        power=shell_power,
        weight=counts / 2 / np.clip(relative_variance, 1 / thresholds.MAX_SYMBOLS, 1),
    )


# Fitting


def _fit_with_adaptive_window(shells: _Shells, ring: bool) -> _Peak:
    """Fit the peak repeatedly, each time in a window that is scaled to the previous width."""
    centre = 0.0
    if ring:
        weighted_power, weight = ndimage.uniform_filter1d(
            [shells.power * shells.weight, shells.weight], _SMOOTHING_SHELLS
        )
        centre = shells.k[np.argmax(weighted_power / weight)]
    peak = _Peak(
        width=_INITIAL_WIDTH,
        centre=centre,
        log_width_error=np.inf,
        window=shells.k > 0,
        fitted_power=shells.power,
    )
    for _ in range(_WINDOW_ITERATIONS):
        window = _window(shells, peak, thresholds.WIDE_WINDOW)
        peak = _fit_peak(shells, window, start=peak, ring=ring)
    return peak


def _window(shells: _Shells, peak: _Peak, widths: float) -> Array:
    """Return a mask of the shells within `widths` widths of the top, or more if a fit needs it."""
    distance = abs(shells.k - peak.centre)
    nearest_first = np.argsort(distance)
    mode_counts = shells.weight[nearest_first].cumsum()
    shells_for_min_modes = int(np.searchsorted(mode_counts, thresholds.MIN_MODES))
    min_shells = max(shells_for_min_modes, thresholds.MIN_SHELLS)
    min_radius = distance[nearest_first][:min_shells][-1]
    return distance <= max(widths * peak.width, min_radius)


def _lorentzian_pair(k: Array, centre: float, width: float) -> Array:
    """Return the sum of two Lorentzians of unit height, at `centre` and at minus `centre`."""
    return 1 / (1 + ((k - centre) / width) ** 2) + 1 / (1 + ((k + centre) / width) ** 2)


def _deviance_residuals(shells: _Shells, window: Array, fitted_power: Array) -> Array:
    """Return residuals for which least squares maximizes Whittle's likelihood.

    Their squares add up to twice the log likelihood by which the fit falls short of a perfect one.
    """
    ratio = shells.power[window] / fitted_power
    shortfall = shells.weight[window] * np.maximum(ratio - 1 - np.log(ratio), 0)
    return np.sign(ratio - 1) * np.sqrt(2 * shortfall)


def _fit_peak(shells: _Shells, window: Array, start: _Peak, ring: bool) -> _Peak:
    """Fit a peak on a flat background to the shells in `window`, by maximum likelihood."""
    k = shells.k[window]
    mean_power = np.average(shells.power[window], weights=shells.weight[window])

    def model(parameters: Array) -> Array:
        log_width, log_height, background = parameters[:3]
        centre = parameters[3] if ring else 0
        peak = np.exp(log_height) * _lorentzian_pair(k, centre, np.exp(log_width))
        return mean_power * (peak + background)

    # Each row is a parameter's initial value, lower bound and upper bound.
    parameter_table = [
        (np.log(start.width), *np.log([shells.k.min() / 4, 20])),  # the log of the width
        (0.5, -10, 20),  # the log of the height, relative to the mean power
        (0.01, 0, 2),  # the background, relative to the mean power
    ]
    if ring:
        parameter_table.append((start.centre, 0, 6))  # the radius of the ring
    initial, lower, upper = np.array(parameter_table).T
    fit = optimize.least_squares(
        lambda parameters: _deviance_residuals(shells, window, model(parameters)),
        np.clip(initial, lower + 1e-6, upper - 1e-6),
        bounds=(lower, upper),
    )
    return _Peak(
        width=np.exp(fit.x[0]),
        centre=fit.x[3] if ring else 0.0,
        log_width_error=np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0]),
        window=window,
        fitted_power=model(fit.x),
    )


# Tests of a fit


def _log_likelihood_gain(shells: _Shells, peak: _Peak) -> float:
    """Return the log likelihood of the peak minus that of a flat spectrum."""
    power, weight = shells.power[peak.window], shells.weight[peak.window]
    flat_power = np.average(power, weights=weight)
    return float(weight @ (np.log(flat_power / peak.fitted_power) + 1 - power / peak.fitted_power))


def _is_good_fit(shells: _Shells, peak: _Peak) -> bool:
    """Return whether the peak matches the spectrum along each axis and at each wavenumber.

    This is a χ² test on coarse bins, which allows for both the noise and an inexact form.
    """
    k, weight = shells.k[peak.window], shells.weight[peak.window]
    bins_per_axis = thresholds.GOODNESS_OF_FIT_BINS
    radial_bin = (k / k.max() * (bins_per_axis - 1e-9)).astype(int)
    keys = radial_bin + bins_per_axis * shells.axis[peak.window]
    bin_index = np.unique(keys, return_inverse=True)[1]

    bin_weight = np.bincount(bin_index, weight)
    weighted_ratio = weight * shells.power[peak.window] / peak.fitted_power
    ratio = np.bincount(bin_index, weighted_ratio) / bin_weight
    variance = 1 / bin_weight + thresholds.FORM_ERROR**2
    chi2 = np.sum(2 * (ratio - 1 - np.log(ratio)) / variance)
    degrees_of_freedom = max(len(ratio) - 3, 1)
    return bool(chi2 < stats.chi2.isf(thresholds.GOODNESS_OF_FIT_P_VALUE, degrees_of_freedom))


def _rises_at_lowest_modes(shells: _Shells) -> bool:
    """Return whether the power still rises steeply at the lowest wavenumbers of the lattice."""
    mode_counts = shells.weight.cumsum()
    lowest = mode_counts <= max(thresholds.LOWEST_MODES, mode_counts[0])
    first, last = thresholds.REFERENCE_MODES
    reference = (mode_counts > first) & (mode_counts <= last)
    if not reference.any():
        return False
    return bool(shells.power[lowest].mean() > thresholds.MIN_RISE * shells.power[reference].mean())


def _has_narrower_component(shells: _Shells, peak: _Peak) -> bool:
    """Return whether a mixture that includes narrower peaks fits clearly better than one peak.

    If it does, the lattice also has correlations that are longer than the fitted length.
    """
    k, power = shells.k[peak.window], shells.power[peak.window]
    narrower_count = 5
    widths = peak.width * 1.5 ** np.arange(-narrower_count, 3, dtype=float)
    components = np.column_stack(
        [_lorentzian_pair(k, peak.centre, width) for width in (*widths, _FLAT_WIDTH)]
    )
    mixture_power = peak.fitted_power
    for _ in range(_REWEIGHTING_ITERATIONS):
        inverse_error = np.sqrt(shells.weight[peak.window]) / mixture_power
        heights = optimize.nnls(components * inverse_error[:, None], power * inverse_error)[0]
        mixture_power = components @ heights

    single_chi2 = np.sum(_deviance_residuals(shells, peak.window, peak.fitted_power) ** 2)
    mixture_chi2 = np.sum(_deviance_residuals(shells, peak.window, mixture_power) ** 2)
    return bool(
        single_chi2 - mixture_chi2 > thresholds.MIN_MIXTURE_CHI2_GAIN
        and heights[:narrower_count].sum() > thresholds.MIN_NARROW_FRACTION * heights.sum()
    )
