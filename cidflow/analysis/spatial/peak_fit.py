"""A correlation length from the width of the highest peak of a snapshot's spectrum.

Correlations that decay as exp(−r/ξ), times whatever power the dimension gives, make the peak of
Ornstein and Zernike: 1 / (m² + q²) at a distance q from its top, with m = 2 sinh(1 / 2ξ). Waves are
nearly independent, unlike distances, so Whittle's likelihood of them gives an honest error.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize, stats

from cidflow.core.jit import Array

_MOST_SYMBOLS = 16
_WIDE, _NARROW = 6.0, 2.5  # the q that are fitted, in units of m
_FORM_ERROR = 0.04  # relative, in the spectrum and in the length
_LEAST_WAVES = 40
_SIGNIFICANT = 15.0  # in log likelihood, over a flat spectrum
_BETTER, _NARROW_SHARE = 8.0, 0.15  # in χ²; of the top's height
_MISFIT = 1e-4  # the chance of one so bad
_SHELLS, _GROUPS = 300, 8


@dataclass(frozen=True)
class _Shells:
    """The waves, pooled by their distance from a corner and by their main axis, nearest first."""

    k: Array
    axis: Array
    power: Array
    weight: Array
    """How many independent exponential variates each holds."""


@dataclass(frozen=True)
class _Peak:
    width: float
    centre: float
    error: float
    """Of the log of the width."""
    used: Array
    model: Array


def length_of(labels: Array) -> tuple[float, float]:
    """The length and its error.

    The length is NaN if there is no such peak, and infinite if that is too narrow to resolve. The
    error is infinite if a longer length is there too.
    """
    power = _spectrum(labels)
    if power.max() > max(power.sum() / 10, 30 * power.mean()):  # a Bragg peak
        return np.inf, np.nan
    for ring in (False, True):
        shells = _pool(power, None if ring else _highest_corner(power))
        if shells is None:
            break
        peak = _settled(shells, ring)
        if _gain(shells, peak) < _SIGNIFICANT:
            continue
        fits = _fits(shells, peak)
        if peak.width < 1.5 * shells.k.min() and (fits or _rises_to_the_end(shells)):
            return np.inf, np.nan
        if fits:
            # A true width is the same nearer the top. The length is that of the very top.
            near = _fit(shells, _window(shells, peak, _NARROW), peak, ring)
            drift = max(np.log(near.width / peak.width) ** 2 - 2 * near.error**2, 0)
            length = 1 / (2 * np.arcsinh(peak.width / 2))
            relative = np.sqrt(peak.error**2 + 4 * drift + ((1 + ring) * _FORM_ERROR) ** 2)
            return length, np.inf if _has_narrower(shells, peak) else length * relative
    return np.nan, np.nan


def _spectrum(labels: Array) -> Array:
    """Summed over the commonest symbols, so that their names do not matter."""
    counts = np.bincount(labels.ravel())
    symbols = np.argsort(-counts, kind="stable")[: 1 if len(counts) == 2 else _MOST_SYMBOLS]
    marks = (labels == symbol for symbol in symbols)
    return np.asarray(sum(abs(fft.fftn(mark - mark.mean())) ** 2 for mark in marks)) / labels.size


def _highest_corner(power: Array) -> Array:
    """Each component is 0, or π where neighbours along that axis tend to differ."""
    smooth = ndimage.uniform_filter(power, [n // 8 + 1 for n in power.shape], mode="wrap")
    corners = itertools.product(*((0, n // 2) for n in power.shape))
    return np.pi * (np.array(max(corners, key=smooth.__getitem__)) > 0)


def _pool(power: Array, corner: Array | None) -> _Shells | None:
    """Around a corner in the lattice's own metric, or else by |k|. None if there are too few."""
    axes = [2 * np.pi * abs(fft.fftfreq(n)) for n in power.shape]
    if corner is not None:
        axes = [2 * abs(np.sin((k - top) / 2)) for k, top in zip(axes, corner, strict=True)]
    parts = np.reshape(np.meshgrid(*axes, indexing="ij"), (power.ndim, -1))
    k = np.linalg.norm(parts, axis=0)
    kept = k > 1e-9
    kept[0] = False  # The mean has been taken off.
    k, axis, values = k[kept], parts.argmax(axis=0)[kept], power.ravel()[kept]
    if len(k) < 2 * _LEAST_WAVES or values.max() < 1e-12:
        return None
    keys = np.rint(_SHELLS * k ** (1 / 3)).astype(int) * power.ndim + axis
    keys, shell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    means = np.bincount(shell, values) / counts + 1e-9 * values.mean()
    # Several symbols average out more; and a real lattice has each wave twice.
    spare = np.maximum(counts - 2, 0).sum()
    scatter = np.sum((values / means[shell] - 1) ** 2) / spare if spare > _SHELLS else 1
    weight = counts / 2 / np.clip(scatter, 1 / _MOST_SYMBOLS, 1)
    return _Shells(np.bincount(shell, k) / counts, keys % power.ndim, means, weight)


def _settled(shells: _Shells, ring: bool) -> _Peak:
    """Fit ever nearer the top, until the window is as wide as the width asks."""
    sums = ndimage.uniform_filter1d([shells.power * shells.weight, shells.weight], 9)
    centre = shells.k[np.argmax(sums[0] / sums[1])] if ring else 0.0
    peak = _Peak(0.5, centre, np.inf, shells.k > 0, shells.power)
    for _ in range(5):
        peak = _fit(shells, _window(shells, peak, _WIDE), peak, ring)
    return peak


def _window(shells: _Shells, peak: _Peak, widths: float) -> Array:
    distance = abs(shells.k - peak.centre)
    order = np.argsort(distance)
    enough = int(np.searchsorted(shells.weight[order].cumsum(), _LEAST_WAVES))
    return distance <= max(widths * peak.width, distance[order][: max(enough, _GROUPS)][-1])


def _shape(k: Array, centre: float, width: float) -> Array:
    return 1 / (1 + ((k - centre) / width) ** 2) + 1 / (1 + ((k + centre) / width) ** 2)


def _deviations(shells: _Shells, used: Array, model: Array) -> Array:
    """Their squares add up to twice the log likelihood that the model falls short by."""
    ratio = shells.power[used] / model
    shortfall = shells.weight[used] * np.maximum(ratio - 1 - np.log(ratio), 0)
    return np.sign(ratio - 1) * np.sqrt(2 * shortfall)


def _fit(shells: _Shells, used: Array, start: _Peak, ring: bool) -> _Peak:
    """The parameters are the logs of the width and the height, a flat floor, a ring's radius."""
    k, level = shells.k[used], np.average(shells.power[used], weights=shells.weight[used])

    def model(p: Array) -> Array:
        return level * (np.exp(p[1]) * _shape(k, p[3] if ring else 0, np.exp(p[0])) + p[2])

    bounds = np.array([np.log([shells.k.min() / 4, 20]), (-10, 20), (0, 2), (0, 6)])[: 3 + ring].T
    first = [np.log(start.width), 0.5, 0.01, start.centre][: 3 + ring]
    fit = optimize.least_squares(
        lambda p: _deviations(shells, used, model(p)),
        np.clip(first, bounds[0] + 1e-6, bounds[1] - 1e-6),
        bounds=tuple(bounds),
    )
    error = np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0])
    return _Peak(np.exp(fit.x[0]), fit.x[3] if ring else 0.0, error, used, model(fit.x))


def _has_narrower(shells: _Shells, peak: _Peak) -> bool:
    """Whether peaks of several widths fit clearly better, with some of the top in narrow ones."""
    widths = peak.width * 1.5 ** np.arange(-5.0, 3)
    shapes = np.column_stack([_shape(shells.k[peak.used], peak.centre, w) for w in (*widths, 1e9)])
    model = peak.model
    for _ in range(4):
        scale = np.sqrt(shells.weight[peak.used]) / model
        heights = optimize.nnls(shapes * scale[:, None], shells.power[peak.used] * scale)[0]
        model = shapes @ heights
    one, several = (np.sum(_deviations(shells, peak.used, m) ** 2) for m in (peak.model, model))
    return bool(one - several > _BETTER and heights[:5].sum() > _NARROW_SHARE * heights.sum())


def _rises_to_the_end(shells: _Shells) -> bool:
    count = shells.weight.cumsum()
    first, later = count <= max(6, count[0]), (count > 15) & (count <= 100)
    return bool(later.any() and shells.power[first].mean() > 3 * shells.power[later].mean())


def _gain(shells: _Shells, peak: _Peak) -> float:
    power, weight = shells.power[peak.used], shells.weight[peak.used]
    flat = np.average(power, weights=weight)
    return float(weight @ (np.log(flat / peak.model) + 1 - power / peak.model))


def _fits(shells: _Shells, peak: _Peak) -> bool:
    """Along each axis and at each distance, within the noise and the form's tolerance."""
    k, weight = shells.k[peak.used], shells.weight[peak.used]
    keys = (k / k.max() * (_GROUPS - 1e-9)).astype(int) + _GROUPS * shells.axis[peak.used]
    groups = np.unique(keys, return_inverse=True)[1]
    weights = np.bincount(groups, weight)
    ratios = np.bincount(groups, weight * shells.power[peak.used] / peak.model) / weights
    misfit = np.sum(2 * (ratios - 1 - np.log(ratios)) / (1 / weights + _FORM_ERROR**2))
    return bool(misfit < stats.chi2.isf(_MISFIT, max(len(ratios) - 3, 1)))
