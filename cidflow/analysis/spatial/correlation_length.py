"""The correlation length of a snapshot, with a check of it by compression.

The length comes from the spectrum (see `peak_fit`), and so reflects only correlations between pairs
of sites. Compressing ever sparser sublattices shows how far order of any kind extends. The length
is reported only if it accounts for that order.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from cidflow.analysis.spatial import thresholds
from cidflow.analysis.spatial.local_cid import encode_lattice, shuffled_code_lengths
from cidflow.analysis.spatial.peak_fit import spectral_length
from cidflow.analysis.stacks import Dims, Stack, as_lattice_stack, map_lattices, with_name
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.estimators import check_method, estimate

_MAX_OFFSETS_PER_AXIS = 4  # The origins of the sublattices are spread evenly over one spacing.


class _LengthEstimate(NamedTuple):
    """The conclusions about one lattice. Each field is a variable of `correlation_length`."""

    length: float
    length_error: float
    at_least: float
    outgrows: bool
    hidden: bool


def correlation_length(
    stack: Stack,
    dims: Dims = None,
    *,
    spacings: Sequence[int] | None = None,
    estimator: str = "context",
) -> xr.Dataset:
    """Estimate the correlation length of each snapshot, and the order left at each spacing.

    The correlation length is the ξ of correlations that decay as exp(−r/ξ), whether or not they
    oscillate. It comes from the width of the highest peak of the spectrum, because compression
    misses faint order and so finds too short a length.

    Compression serves as a check. As in Martiniani et al., only every Δ-th site along each axis is
    kept, and the order that remains in this sublattice is::

        order(Δ) = 1 − CID(sublattice) / CID(shuffled sublattice)

    Parameters
    ----------
    stack : xarray.Dataset, xarray.DataArray or array_like
        Snapshots from `cidflow.open_snapshots`, any DataArray of lattices, or a single lattice.
    dims : str or sequence of str, optional
        The dimensions of one lattice. By default, all that are not dimensions of a sweep.
    spacings : sequence of int, optional
        The spacings Δ, in sites, from 1 to half the shortest side. By default they are log-spaced,
        up to where a sublattice has 256 sites.
    estimator : str, default "context"
        The estimator that compresses the sublattices, as for `cidflow.cid`.

    Returns
    -------
    xarray.Dataset
        The results for each snapshot, lazy if `stack` is.

        - ``order``: the order at each ``spacing``, averaged over up to 16 sublattices.
        - ``length``, ``length_error``: ξ and its error, in sites. They are NaN if the correlations
          do not decay exponentially, and if ``outgrows`` or ``hidden`` is true. They are also NaN
          for islands in a sea: a lattice of two or more dimensions in which one symbol covers more
          than 60% of the sites.
        - ``at_least``: the length from the peak, even where ``length`` is NaN, but no more than the
          lattice can show. Where ``length`` is NaN, the true length is probably longer than this.
        - ``outgrows``: whether order extends too far for this lattice. Either ξ exceeds 1/12 of the
          side (1/72 in a sea), or more order remains at the widest spacing than ξ explains.
        - ``hidden``: whether compression finds order at spacings where pairs of sites show none.

    Raises
    ------
    InputError
        If a spacing is out of range, or `estimator` is unknown.

    References
    ----------
    S. Martiniani, Y. Lemberg, P. M. Chaikin and D. Levine, Phys. Rev. Lett. 125, 170601 (2020).

    Examples
    --------
    A chain whose symbol changes with probability 0.09 per site has ξ = −1 / ln(0.82) = 5.04:

    >>> import numpy as np
    >>> chain = np.cumsum(np.random.default_rng(0).random(2**15) < 0.09) % 2
    >>> result = correlation_length(chain, spacings=[1, 4])
    >>> round(result.length.item()), result.outgrows.item()
    (5, False)
    """
    check_method(estimator, "hilbert")
    grid, dims = as_lattice_stack(stack, dims)
    shape = [grid.sizes[dim] for dim in dims]
    steps = np.unique(_default_spacings(shape) if spacings is None else spacings)
    if steps.dtype.kind not in "iu" or not 1 <= steps[0] <= steps[-1] <= min(shape) // 2:
        raise InputError(f"spacings must be whole numbers from 1 to {min(shape) // 2}")

    # Each lattice gives one array: the order at each spacing, and then the fields of its estimate.
    fields = _LengthEstimate._fields
    axis = xr.DataArray(
        np.append(steps, [0] * len(fields)), dims="spacing", attrs={"units": "sites"}
    )
    measure = partial(_measure_lattice, spacings=steps, estimator=estimator)
    packed = map_lattices(measure, grid, dims, axis)
    order = packed.isel(spacing=slice(len(steps)))
    length, error, at_least, outgrows, hidden = (
        packed.isel(spacing=len(steps) + index, drop=True) for index in range(len(fields))
    )
    return xr.Dataset(
        {
            "order": with_name(order, "order", "order left"),
            "length": with_name(length, "length", "correlation length", units="sites"),
            "length_error": with_name(error, "length_error", "error", units="sites"),
            "at_least": with_name(at_least, "at_least", "least length", units="sites"),
            "outgrows": with_name(outgrows == 1, "outgrows", "order outgrows the lattice"),
            "hidden": with_name(hidden == 1, "hidden", "order that pairs do not show"),
        }
    )


def _default_spacings(shape: list[int]) -> list[int]:
    """Return about three spacings per octave, up to the widest that leaves enough sites."""
    widest = min(
        (np.prod(shape) / thresholds.MIN_SUBLATTICE_SITES) ** (1 / len(shape)),
        min(shape) / 2,
        thresholds.MAX_DEFAULT_SPACING,
    )
    widest = max(widest, 1)
    return np.geomspace(1, widest, 3 * int(widest).bit_length()).astype(int).tolist()


def _measure_lattice(lattice: Array, spacings: Array, estimator: str) -> Array:
    """Return the order at each spacing, followed by the fields of a `_LengthEstimate`."""
    labels = encode_lattice(lattice)
    order, noise = np.array(
        [_order_at_spacing(labels, spacing, estimator) for spacing in spacings.tolist()]
    ).T
    return np.append(order, _estimate_length(labels, spacings, order, noise))


def _order_at_spacing(labels: Array, spacing: int, estimator: str) -> tuple[float, float]:
    """Return the order that is left in the sublattices of this spacing, and its noise."""
    offsets = range(0, spacing, math.ceil(spacing / _MAX_OFFSETS_PER_AXIS))
    origins = list(itertools.product(offsets, repeat=labels.ndim))[: thresholds.MAX_SUBLATTICES]
    sublattices = [
        labels[tuple(slice(offset, None, spacing) for offset in origin)] for origin in origins
    ]
    code_length = np.mean([estimate(sublattice, estimator).cid_raw for sublattice in sublattices])
    shuffled = np.array(
        [shuffled_code_lengths(sublattice, estimator, copies=2) for sublattice in sublattices]
    )
    baseline = shuffled.mean() or np.nan
    # The difference between two shuffles measures the noise. One bit in a whole sublattice is
    # within the noise in any case.
    shuffle_noise = np.sqrt(np.mean(np.diff(shuffled) ** 2) / len(sublattices))
    noise = np.hypot(shuffle_noise, 1 / sublattices[0].size)
    return 1 - code_length / baseline, noise / baseline


def _estimate_length(labels: Array, spacings: Array, order: Array, noise: Array) -> _LengthEstimate:
    """Fit the spectrum's peak, and check its length against the `order` at each spacing."""
    length, error = spectral_length(labels)
    is_sea = np.bincount(labels.ravel()).max() > thresholds.SEA_FRACTION * labels.size
    if is_sea:
        max_length = min(labels.shape) / thresholds.MIN_LENGTHS_PER_SIDE_IN_SEA
    else:
        max_length = min(labels.shape) / thresholds.MIN_LENGTHS_PER_SIDE

    significant = (order > thresholds.MIN_ORDER_TO_NOISE * noise) & (order > thresholds.MIN_ORDER)
    upper_length = 0 if np.isnan(length) else length + min(error, length)
    unexplained = significant & (spacings > thresholds.MAX_EXPLAINED_SPACING * upper_length)
    outgrows = length > max_length or (unexplained[-1] and len(spacings) > 2)
    hidden = not outgrows and any(
        _is_hidden_from_pairs(labels, spacings[index], order[index])
        for index in np.flatnonzero(unexplained)
    )

    has_islands = is_sea and labels.squeeze().ndim > 1
    is_precise = error < thresholds.MAX_LENGTH_ERROR * length
    is_reliable = is_precise and not (outgrows or unexplained.any() or has_islands)
    return _LengthEstimate(
        length=length if is_reliable else np.nan,
        length_error=error if is_reliable else np.nan,
        at_least=np.minimum(length, max_length),
        outgrows=outgrows,
        hidden=hidden,
    )


def _is_hidden_from_pairs(labels: Array, spacing: int, order: float) -> bool:
    """Return whether the `order` at a spacing is far more than pairs of sites account for.

    Pairs account for the mutual information between a site and those one and two spacings away
    along each axis, as a fraction of the entropy of one site.
    """
    site_entropy = _symbol_entropy(labels)
    scaled_labels = labels.astype(np.int64) * (int(labels.max()) + 1)
    shared_fractions = []
    for axis in range(labels.ndim):
        for distance in (spacing, 2 * spacing):
            pairs = scaled_labels + np.roll(labels, distance, axis)  # One code for each pair.
            shared_fractions.append(2 - _symbol_entropy(pairs) / site_entropy)
    pair_order = sum(shared_fractions)
    return order > thresholds.MIN_HIDDEN_ORDER_RATIO * pair_order + thresholds.MIN_ORDER


def _symbol_entropy(symbols: Array) -> float:
    """Return the Shannon entropy of the frequencies of the symbols, in nats."""
    return float(stats.entropy(np.unique(symbols, return_counts=True)[1]))
