"""Correlations in periodic snapshots. Each is computed snapshot by snapshot, lazily."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft

from cidflow.analysis.stacks import Dims, Stack, lattices, map_lattices, named
from cidflow.core.errors import InputError
from cidflow.core.jit import Array


def pair_correlation(stack: Stack, dims: Dims = None) -> xr.DataArray:
    """The paper's g(r) = <x(i) x(i + r)> − <x>², by FFT, averaged over shells one site thick.

    `stack` is from `cidflow.open_snapshots`, or any DataArray. `dims` names a lattice's dimensions,
    by default those that are not a sweep's. The result has ``r``, in sites, in their place.
    """
    grid, dims = lattices(stack, dims)
    shape = tuple(grid.sizes[dim] for dim in dims)
    r = xr.DataArray(np.arange(min(shape) // 2 + 1), dims="r", attrs=_DISTANCE)
    return named(map_lattices(_correlation, grid, dims, r), "pair_correlation", "g(r)")


def structure_factor(stack: Stack, dims: Dims = None) -> xr.DataArray:
    """S(k) = |Σ x(j) exp(−i k·j)|² / N, averaged over shells, for k > 0 in radians per site.

    N is Σ |x|: the number of particles, or of spins. So S is 1 for an ideal gas, and tends to 0
    with k in a hyperuniform state. The arguments are those of `pair_correlation`.
    """
    grid, dims = lattices(stack, dims)
    shape = tuple(grid.sizes[dim] for dim in dims)
    shells, radii, counts = _shells(shape, True)
    k = 2 * np.pi / min(shape) * _shell_means(radii, shells, counts)[1:]
    axis = xr.DataArray(k, dims="k", attrs={"long_name": "wavenumber", "units": "rad/site"})
    return named(map_lattices(_spectrum, grid, dims, axis), "structure_factor", "S(k)")


def number_variance(
    stack: Stack, dims: Dims = None, *, windows: Sequence[int] | None = None
) -> xr.DataArray:
    """The variance of the number of particles in a cube, over all its places, against its side.

    It grows as the cube's volume for an ideal gas, and more slowly in a hyperuniform state.
    `windows` are the sides, by default log-spaced up to a quarter of the lattice's, beyond which a
    fixed total suppresses the variance. The other arguments are those of `pair_correlation`.
    """
    grid, dims = lattices(stack, dims)
    side = min(grid.sizes[dim] for dim in dims)
    if windows is None:
        sides = np.unique(
            np.geomspace(1, max(side // 4, 1), 2 * side.bit_length()).round().astype(int)
        )
    else:
        sides = np.atleast_1d(windows)
        if sides.dtype.kind not in "iu" or not (sides.min() >= 1 and sides.max() <= side):
            raise InputError(f"windows must be whole numbers from 1 to {side}, got {windows}")
    axis = xr.DataArray(sides, dims="window", attrs={**_DISTANCE, "long_name": "window side"})
    variances = map_lattices(functools.partial(_variances, sides=sides), grid, dims, axis)
    return named(variances, "number_variance", "number variance")


_DISTANCE = {"long_name": "distance", "units": "sites"}


@functools.lru_cache(maxsize=2)
def _shells(shape: tuple[int, ...], reciprocal: bool) -> tuple[Array, Array, Array]:
    """The shell and the radius of each offset, or wave vector, and the size of each whole shell."""
    axes = [fft.fftfreq(n) * (min(shape) if reciprocal else n) for n in shape]
    radii = np.sqrt(sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij", sparse=True))).ravel()
    # A long thin lattice has wave vectors that would round to the shell of k = 0.
    shells = np.maximum(np.rint(radii), radii > 0).astype(np.intp)
    return shells, radii, np.bincount(shells)[: min(shape) // 2 + 1]


def _shell_means(values: Array, shells: Array, counts: Array) -> Array:
    return np.bincount(shells, values.ravel())[: len(counts)] / counts


def _correlation(lattice: Array) -> Array:
    spectrum = fft.rfftn(lattice - lattice.mean(dtype=np.float64))
    correlation = fft.irfftn(abs(spectrum) ** 2, lattice.shape) / lattice.size
    return _shell_means(correlation, *_shells(lattice.shape, False)[::2])


def _spectrum(lattice: Array) -> Array:
    values = lattice.astype(np.float64)
    power = abs(fft.fftn(values)) ** 2 / (abs(values).sum() or np.nan)
    return _shell_means(power, *_shells(lattice.shape, True)[::2])[1:]


def _variances(lattice: Array, sides: Array) -> Array:
    variances = []
    for side in sides:
        counts = lattice.astype(np.float64)
        for _ in range(lattice.ndim):  # Sum along the first axis, then bring the next one first.
            sums = np.cumsum(np.concatenate([counts, counts[:side]]), axis=0)
            counts = np.moveaxis(sums[side:] - sums[:-side], 0, -1)
        variances.append(counts.var())
    return np.array(variances)
