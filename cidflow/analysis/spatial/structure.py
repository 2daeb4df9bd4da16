"""Two-point statistics of periodic lattices: g(r), S(k) and the number variance.

Each is computed snapshot by snapshot, and lazily for a lazy stack.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft

from cidflow.analysis.spatial import thresholds
from cidflow.analysis.stacks import Dims, Stack, as_lattice_stack, map_lattices, with_name
from cidflow.core.errors import InputError
from cidflow.core.typing import Array


def pair_correlation(
    stack: Stack, dims: Dims = None, *, labels: bool | None = None
) -> xr.DataArray:
    """Compute the pair correlation function of each periodic lattice.

    For the value x(i) at site i, the definition is that of Martiniani et al.::

        g(r) = <x(i) x(i + r)> − <x>²

    The average is over the pairs of sites that are exactly r apart, for each integer r.

    Parameters
    ----------
    stack : xarray.Dataset, xarray.DataArray or array_like
        Snapshots from `cidflow.open_snapshots`, any DataArray of lattices, or a single lattice.
    dims : str or sequence of str, optional
        The dimensions of one lattice. By default, all that are not dimensions of a sweep.
    labels : bool, optional
        Whether the values only name states, as in the Potts model, and are not amounts. The result
        is then summed over the states, with x = 1 for the state and x = 0 for all others. By
        default this is true if the model declares it, or if the values are text.

    Returns
    -------
    xarray.DataArray
        The function g, lazy if `stack` is. The dimension ``r`` replaces `dims`. It is the distance
        in sites, from 0 to half the shortest side.

    See Also
    --------
    correlation_length : Estimate the length over which correlations decay.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import numpy as np
    >>> checkerboard = np.indices((16, 16)).sum(axis=0) % 2
    >>> pair_correlation(checkerboard).values[:4].round(2)
    array([ 0.25, -0.25,  0.25, -0.25])
    """
    grid, dims = as_lattice_stack(stack, dims)
    side = min(grid.sizes[dim] for dim in dims)
    axis = xr.DataArray(
        np.arange(side // 2 + 1), dims="r", attrs={"long_name": "distance", "units": "sites"}
    )
    measure: Callable[[Array], Array] = _pair_correlation
    if _holds_labels(grid, labels):
        measure = partial(_sum_over_states, measure)
    return with_name(map_lattices(measure, grid, dims, axis), "pair_correlation", "g(r)")


def structure_factor(
    stack: Stack, dims: Dims = None, *, labels: bool | None = None
) -> xr.DataArray:
    """Compute the structure factor of each periodic lattice, averaged over shells of wavenumber.

    For the value x(j) at site j::

        S(k) = |Σ x(j) exp(−i k·j)|² / N,    N = Σ |x(j)|

    N is the number of particles, or of spins. S is therefore 1 for an ideal gas, and tends to 0
    with k in a hyperuniform state.

    Parameters
    ----------
    stack : xarray.Dataset, xarray.DataArray or array_like
        Snapshots from `cidflow.open_snapshots`, any DataArray of lattices, or a single lattice.
    dims : str or sequence of str, optional
        The dimensions of one lattice. By default, all that are not dimensions of a sweep.
    labels : bool, optional
        Whether the values only name states, as for `pair_correlation`. If so, S is summed over the
        states, and N is the number of sites.

    Returns
    -------
    xarray.DataArray
        The function S, lazy if `stack` is. The dimension ``k`` replaces `dims`. It is the mean
        wavenumber of each shell, in radians per site, and excludes 0.

    Examples
    --------
    A particle on every second site gives a Bragg peak at k = π:

    >>> import numpy as np
    >>> s = structure_factor(np.arange(64) % 2)
    >>> round(s.idxmax().item(), 2), round(s.max().item(), 2)
    (3.14, 32.0)
    """
    grid, dims = as_lattice_stack(stack, dims)
    shape = tuple(grid.sizes[dim] for dim in dims)
    k = 2 * np.pi / min(shape) * _wavenumber_shells(shape).mean(_wavenumbers(shape))[1:]
    axis = xr.DataArray(k, dims="k", attrs={"long_name": "wavenumber", "units": "rad/site"})
    if _holds_labels(grid, labels):
        measure = partial(_sum_over_states, partial(_structure_factor, per_site=True))
    else:
        measure = partial(_structure_factor, per_site=False)
    return with_name(map_lattices(measure, grid, dims, axis), "structure_factor", "S(k)")


def number_variance(
    stack: Stack,
    dims: Dims = None,
    *,
    windows: Sequence[int] | None = None,
    labels: bool | None = None,
) -> xr.DataArray:
    """Compute the variance of the number of particles in a cubic window, against its side.

    For the number n in a window, averaged over all positions of the window on the periodic
    lattice::

        σ² = <n²> − <n>²

    This grows as the window's volume for an ideal gas, and more slowly in a hyperuniform state. The
    total number cannot vary within one snapshot, so its contribution to the variance is estimated
    from the longest waves, and added.

    Parameters
    ----------
    stack : xarray.Dataset, xarray.DataArray or array_like
        Snapshots from `cidflow.open_snapshots`, any DataArray of lattices, or a single lattice.
    dims : str or sequence of str, optional
        The dimensions of one lattice. By default, all that are not dimensions of a sweep.
    windows : sequence of int, optional
        The sides of the windows, in sites. By default they are log-spaced, up to a quarter of the
        lattice's shortest side.
    labels : bool, optional
        Whether the values only name states, as for `pair_correlation`. If so, the variance is
        summed over the states.

    Returns
    -------
    xarray.DataArray
        The variance, lazy if `stack` is. The dimension ``window`` replaces `dims`.

    Raises
    ------
    InputError
        If a window is not an integer from 1 to the shortest side.

    Examples
    --------
    With a particle on every second site, a window of even side always holds the same number:

    >>> import numpy as np
    >>> number_variance(np.arange(64) % 2, windows=[2, 3, 4]).values.round(2)
    array([0.  , 0.25, 0.  ])
    """
    grid, dims = as_lattice_stack(stack, dims)
    side = min(grid.sizes[dim] for dim in dims)
    if windows is None:
        log_spaced = np.geomspace(1, max(side // 4, 1), 2 * side.bit_length())
        window_sides = np.unique(log_spaced.round().astype(int))
    else:
        window_sides = np.atleast_1d(windows)
        are_integers = window_sides.dtype.kind in "iu"
        if not (are_integers and window_sides.min() >= 1 and window_sides.max() <= side):
            raise InputError(f"windows must be whole numbers from 1 to {side}, got {windows}")
    axis = xr.DataArray(
        window_sides, dims="window", attrs={"long_name": "window side", "units": "sites"}
    )
    measure = partial(_number_variance, window_sides=window_sides)
    if _holds_labels(grid, labels):
        measure = partial(_sum_over_states, measure)
    return with_name(map_lattices(measure, grid, dims, axis), "number_variance", "number variance")


def _holds_labels(grid: xr.DataArray, labels: bool | None) -> bool:
    """Return the user's choice of `labels`, or by default whether the grid's values name states."""
    if labels is not None:
        return labels
    return bool(grid.attrs.get("labels") or grid.dtype.kind in "USO")


def _sum_over_states(function: Callable[[Array], Array], lattice: Array) -> Array:
    """Apply `function` to the indicator field of each state, and sum the results."""
    return np.sum([function(lattice == state) for state in np.unique(lattice)], axis=0)


# Statistics of a single lattice


def _pair_correlation(lattice: Array) -> Array:
    spectrum = fft.rfftn(lattice - lattice.mean(dtype=np.float64))
    correlation = fft.irfftn(abs(spectrum) ** 2, lattice.shape) / lattice.size
    return _distance_shells(lattice.shape).mean(correlation)


def _structure_factor(lattice: Array, per_site: bool) -> Array:
    """Return S(k) for k > 0, normalized by the number of sites or else of particles."""
    values = lattice.astype(np.float64)
    count = values.size if per_site else abs(values).sum()
    power = abs(fft.fftn(values)) ** 2 / (count or np.nan)
    return _wavenumber_shells(lattice.shape).mean(power)[1:]


def _number_variance(lattice: Array, window_sides: Array) -> Array:
    total_variance = _variance_of_total(lattice)
    variances = []
    for side in window_sides.tolist():
        volume_fraction = side**lattice.ndim / lattice.size
        variances.append(_window_sums(lattice, side).var() + total_variance * volume_fraction**2)
    return np.array(variances)


def _variance_of_total(lattice: Array) -> float:
    """Estimate how the total number would vary between snapshots, from the longest waves."""
    wavenumbers = _wavenumbers(lattice.shape)
    mode_count = min(thresholds.LONG_WAVE_MODES, max(lattice.size // 8, 1))
    cutoff = np.partition(wavenumbers, mode_count)[mode_count] * (1 + 1e-9)  # Include any ties.
    is_long_wave = (wavenumbers > 0) & (wavenumbers <= cutoff)
    amplitudes = fft.fftn(lattice.astype(np.float64)).ravel()[is_long_wave]
    return np.mean(abs(amplitudes) ** 2)


def _window_sums(lattice: Array, side: int) -> Array:
    """Return the sum over a cube of this side, at each position on the periodic lattice."""
    sums = lattice.astype(np.float64)
    for _ in range(lattice.ndim):  # Sum along the first axis, and then rotate the axes.
        cumulative = np.cumsum(np.concatenate([sums, sums[:side]]), axis=0)
        sums = np.moveaxis(cumulative[side:] - cumulative[:-side], 0, -1)
    return sums


# Radial averages


class _Shells(NamedTuple):
    """A grouping of the elements of an array into shells around the origin."""

    shell_index: Array
    """The shell of each element of the flattened array. Those beyond the last shell are ignored."""
    sizes: Array
    """The number of elements in each shell."""

    def mean(self, values: Array) -> Array:
        """Return the mean of `values` in each shell."""
        return np.bincount(self.shell_index, values.ravel())[: len(self.sizes)] / self.sizes


@lru_cache(maxsize=2)
def _wavenumbers(shape: tuple[int, ...]) -> Array:
    """Return |k| of each mode, flattened, in units of 2π over the shortest side."""
    return _norms_on_grid([fft.fftfreq(side) * min(shape) for side in shape])


@lru_cache(maxsize=2)
def _wavenumber_shells(shape: tuple[int, ...]) -> _Shells:
    """Group the modes by rounded wavenumber, into the shells that the lattice holds completely."""
    wavenumbers = _wavenumbers(shape)
    # A long, thin lattice has nonzero wave vectors that would round into the shell of k = 0.
    shell_index = np.maximum(np.rint(wavenumbers), wavenumbers > 0).astype(np.intp)
    return _Shells(shell_index, sizes=np.bincount(shell_index)[: min(shape) // 2 + 1])


@lru_cache(maxsize=2)
def _distance_shells(shape: tuple[int, ...]) -> _Shells:
    """Group the offsets between sites by their length, ignoring lengths that are not integers."""
    distances = _norms_on_grid([np.rint(fft.fftfreq(side) * side) for side in shape])
    shell_count = min(shape) // 2 + 1
    shell_index = np.where(distances % 1 == 0, distances, shell_count).astype(np.intp)
    return _Shells(shell_index, sizes=np.bincount(shell_index)[:shell_count])


def _norms_on_grid(axes: list[Array]) -> Array:
    """Return the Euclidean norm of each point of the grid that `axes` span, flattened."""
    components = np.meshgrid(*axes, indexing="ij", sparse=True)
    return np.sqrt(sum(component**2 for component in components)).ravel()
