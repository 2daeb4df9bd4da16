"""How far order reaches: a length from pairs of sites, and a check of it by compression."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import stats

from cidflow.analysis.spatial.local_cid import labels_of, shuffled_bits
from cidflow.analysis.spatial.peak_fit import length_of
from cidflow.analysis.stacks import Dims, Stack, lattices, map_lattices, named
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.estimators import check_method, estimate

_SUBLATTICES = 16
_LEAST_SITES = 256
_SIGNIFICANT, _FAINTEST = 4.0, 0.005  # errors; and of the order itself
_LOOSEST = 0.25  # the largest relative error
# A side must hold so many lengths. Where one symbol is a sea, the length is set by the largest of
# the islands in it, and a snapshot often lacks those.
_LEAST_LENGTHS, _LEAST_IN_A_SEA, _SEA = 12, 72, 0.6
_SPENT = 4.0  # lengths, beyond which pairs leave no order


def correlation_length(
    stack: Stack,
    dims: Dims = None,
    *,
    spacings: Sequence[int] | None = None,
    estimator: str = "context",
) -> xr.Dataset:
    """The correlation length ξ of each snapshot, and the order left at each spacing.

    `spacings` are the Δ at which only every Δ-th site is kept and compressed, as in Martiniani,
    Lemberg, Chaikin and Levine (2020). By default they are log-spaced, while 256 sites remain.

    Returns
    -------
    A Dataset.

    ``order``
        1 − `relative_cid` at each ``spacing``, averaged over up to 16 sublattices.
    ``length``, ``length_error``
        The ξ of correlations that fall as exp(−r/ξ), whether or not they oscillate. It is from the
        width of the spectrum's peak, as compression misses faint order and so finds ξ too short.
        It is NaN if they have no such form, if order ``outgrows`` or is ``hidden``, and for islands
        in a sea: in two or more dimensions, where one symbol has over 60% of the sites.
    ``at_least``
        The length of the peak in any case. Where ``length`` is NaN, the true one is likely longer.
    ``outgrows``
        Order reaches too far for this lattice: ξ is above a twelfth of its side (a 72nd in a sea),
        or more is left at the widest spacing than ξ explains.
    ``hidden``
        Compression finds order at spacings where pairs of sites show none.
    """
    check_method(estimator, "hilbert")
    grid, dims = lattices(stack, dims)
    shape = [grid.sizes[dim] for dim in dims]
    if spacings is None:
        most = max(min((np.prod(shape) / _LEAST_SITES) ** (1 / len(dims)), min(shape) / 2, 1024), 1)
        spacings = np.geomspace(1, most, 3 * int(most).bit_length()).astype(int).tolist()
    steps = np.unique(spacings)
    if steps.dtype.kind not in "iu" or not 1 <= steps[0] <= steps[-1] <= min(shape) // 2:
        raise InputError(f"spacings must be whole numbers from 1 to {min(shape) // 2}")
    axis = xr.DataArray(np.append(steps, [0] * 5), dims="spacing", attrs={"units": "sites"})
    found = map_lattices(
        functools.partial(_decimate, steps=steps, estimator=estimator), grid, dims, axis
    )
    length, error, least, outgrows, hidden = (
        found.isel(spacing=i, drop=True) for i in range(-5, 0)
    )
    return xr.Dataset(
        {
            "order": named(found.isel(spacing=slice(-5)), "order", "order left"),
            "length": named(length, "length", "correlation length").assign_attrs(units="sites"),
            "length_error": named(error, "length_error", "error").assign_attrs(units="sites"),
            "at_least": named(least, "at_least", "least length").assign_attrs(units="sites"),
            "outgrows": named(outgrows == 1, "outgrows", "order outgrows the lattice"),
            "hidden": named(hidden == 1, "hidden", "order that pairs do not show"),
        }
    )


def _decimate(lattice: Array, steps: Array, estimator: str) -> Array:
    """The order at each spacing, and then what `_judge` gives."""
    labels, order, error = labels_of(lattice), [], []
    for step in steps.tolist():
        corners = list(itertools.product(range(0, step, -(-step // 4)), repeat=labels.ndim))
        parts = [
            labels[tuple(slice(c, None, step) for c in corner)] for corner in corners[:_SUBLATTICES]
        ]
        own = np.mean([estimate(part, estimator).cid_raw for part in parts])
        shuffled = np.array([shuffled_bits(part, estimator, 2) for part in parts])
        base = shuffled.mean() or np.nan
        order.append(1 - own / base)
        # Two shuffles show the noise; a bit or so is noise in any case.
        noise = np.hypot(np.sqrt(np.mean(np.diff(shuffled) ** 2) / len(parts)), 1 / parts[0].size)
        error.append(noise / base)
    return np.append(order, _judge(labels, steps, np.array(order), np.array(error)))


def _judge(labels: Array, steps: Array, order: Array, noise: Array) -> list[float]:
    """The length, its error and its bound; whether order outgrows the lattice, or is hidden."""
    length, error = length_of(labels)
    sea = np.bincount(labels.ravel()).max() > _SEA * labels.size
    least = _LEAST_IN_A_SEA if sea else _LEAST_LENGTHS
    shown = (order > _SIGNIFICANT * noise) & (order > _FAINTEST)
    unexplained = shown & (
        steps > _SPENT * (0 if np.isnan(length) else length + min(error, length))
    )
    outgrows = length > min(labels.shape) / least or (unexplained[-1] and len(steps) > 2)
    hidden = not outgrows and any(
        order[i] > _SIGNIFICANT * _shared_by_pairs(labels, steps[i]) + _FAINTEST
        for i in np.flatnonzero(unexplained)
    )
    doubtful = outgrows or unexplained.any() or (sea and labels.squeeze().ndim > 1)
    told = [length, error] if error < _LOOSEST * length and not doubtful else [np.nan] * 2
    return [*told, np.minimum(length, min(labels.shape) / least), outgrows, hidden]


def _shared_by_pairs(labels: Array, step: int) -> float:
    """What a site shares with its neighbours one and two steps away, as a share of its entropy."""
    single, pairs = _entropy(labels), labels.astype(np.int64) * (int(labels.max()) + 1)
    others = (np.roll(labels, n * step, axis) for axis in range(labels.ndim) for n in (1, 2))
    return sum(2 - _entropy(pairs + other) / single for other in others)


def _entropy(symbols: Array) -> float:
    return float(stats.entropy(np.unique(symbols, return_counts=True)[1]))
