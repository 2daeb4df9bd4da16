"""Correlations in periodic snapshots. Each is computed snapshot by snapshot, lazily."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy import fft

from cidflow.analysis.stacks import Dims, Stack, lattices, map_lattices, named
from cidflow.core.errors import InputError
from cidflow.core.jit import Array

_DISTANCE = {"long_name": "distance", "units": "sites"}
_LONGEST_WAVES = 8


def pair_correlation(
    stack: Stack, dims: Dims = None, *, labels: bool | None = None
) -> xr.DataArray:
    """The paper's g(r) = <x(i) x(i + r)> − <x>², over the pairs of sites that are exactly r apart.

    Parameters
    ----------
    stack
        From `cidflow.open_snapshots`, or any DataArray or array.
    dims
        The dimensions of a lattice; by default those that are not a sweep's. The result has ``r``,
        in sites, in their place.
    labels
        Whether the values only name states, as in the Potts model, and are no amounts. The result
        is then summed over the states, with x as 1 for the state and 0 for any other. By default
        this is so if the model declares it.
    """
    grid, dims = lattices(stack, dims)
    side = min(grid.sizes[dim] for dim in dims)
    r = xr.DataArray(np.arange(side // 2 + 1), dims="r", attrs=_DISTANCE)
    correlation = _by_state(_correlation, grid, labels)
    return named(map_lattices(correlation, grid, dims, r), "pair_correlation", "g(r)")


def structure_factor(
    stack: Stack, dims: Dims = None, *, labels: bool | None = None
) -> xr.DataArray:
    """``S(k) = |Σ x(j) exp(−i k·j)|² / N``, averaged over shells, for k > 0 in radians per site.

    N is Σ ``|x|``: the number of particles, or of spins. So S is 1 for an ideal gas, and tends to 0
    with k in a hyperuniform state. With `labels`, N is the number of sites. The arguments are those
    of `pair_correlation`.
    """
    grid, dims = lattices(stack, dims)
    shape = tuple(grid.sizes[dim] for dim in dims)
    k = 2 * np.pi / min(shape) * _shell_means(_wavenumbers(shape), *_wave_shells(shape))[1:]
    axis = xr.DataArray(k, dims="k", attrs={"long_name": "wavenumber", "units": "rad/site"})
    spectrum = _by_state(
        functools.partial(_spectrum, by_site=_are_labels(grid, labels)), grid, labels
    )
    return named(map_lattices(spectrum, grid, dims, axis), "structure_factor", "S(k)")


def number_variance(
    stack: Stack,
    dims: Dims = None,
    *,
    windows: Sequence[int] | None = None,
    labels: bool | None = None,
) -> xr.DataArray:
    """The variance of the number of particles in a cube, over all its places, against its side.

    It grows as the cube's volume for an ideal gas, and more slowly in a hyperuniform state. Within
    one snapshot the total cannot vary, so that part of the variance is added from the longest
    waves. `windows` are the sides, by default log-spaced up to a quarter of the lattice's. The
    other arguments are those of `pair_correlation`.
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
    variances = _by_state(functools.partial(_variances, sides=sides), grid, labels)
    return named(map_lattices(variances, grid, dims, axis), "number_variance", "number variance")


def _are_labels(grid: xr.DataArray, labels: bool | None) -> bool:
    return bool(grid.attrs.get("labels") or grid.dtype.kind in "USO") if labels is None else labels


def _by_state(
    function: Callable[[Array], Array], grid: xr.DataArray, labels: bool | None
) -> Callable[[Array], Array]:
    return functools.partial(_summed, function) if _are_labels(grid, labels) else function


def _summed(function: Callable[[Array], Array], lattice: Array) -> Array:
    return np.sum([function(lattice == state) for state in np.unique(lattice)], axis=0)


def _lengths(axes: list[Array]) -> Array:
    return np.sqrt(sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij", sparse=True))).ravel()


@functools.lru_cache(maxsize=2)
def _wavenumbers(shape: tuple[int, ...]) -> Array:
    """In units of the longest wave along the shortest side."""
    return _lengths([fft.fftfreq(n) * min(shape) for n in shape])


@functools.lru_cache(maxsize=2)
def _wave_shells(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The shell of each wave vector, and the size of each whole shell."""
    radii = _wavenumbers(shape)
    # A long thin lattice has wave vectors that would round to the shell of k = 0.
    shells = np.maximum(np.rint(radii), radii > 0).astype(np.intp)
    return shells, np.bincount(shells)[: min(shape) // 2 + 1]


@functools.lru_cache(maxsize=2)
def _exact_distances(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The distance of each offset where that is whole, and how many there are of each."""
    radii, most = _lengths([np.rint(fft.fftfreq(n) * n) for n in shape]), min(shape) // 2
    whole = np.where(radii % 1 == 0, radii, most + 1).astype(np.intp)
    return whole, np.bincount(whole)[: most + 1]


def _shell_means(values: Array, shells: Array, counts: Array) -> Array:
    return np.bincount(shells, values.ravel())[: len(counts)] / counts


def _correlation(lattice: Array) -> Array:
    spectrum = fft.rfftn(lattice - lattice.mean(dtype=np.float64))
    correlation = fft.irfftn(abs(spectrum) ** 2, lattice.shape) / lattice.size
    return _shell_means(correlation, *_exact_distances(lattice.shape))


def _spectrum(lattice: Array, by_site: bool) -> Array:
    values = lattice.astype(np.float64)
    power = abs(fft.fftn(values)) ** 2 / (values.size if by_site else abs(values).sum() or np.nan)
    return _shell_means(power, *_wave_shells(lattice.shape))[1:]


def _variances(lattice: Array, sides: Array) -> Array:
    radii = _wavenumbers(lattice.shape)
    most = min(_LONGEST_WAVES, max(lattice.size // 8, 1))
    longest = (radii > 0) & (radii <= np.partition(radii, most)[most] * (1 + 1e-9))
    total = np.mean(abs(fft.fftn(lattice.astype(np.float64)).ravel()[longest]) ** 2)
    variances = []
    for side in sides.tolist():
        counts = lattice.astype(np.float64)
        for _ in range(lattice.ndim):  # Sum along the first axis, then bring the next one first.
            sums = np.cumsum(np.concatenate([counts, counts[:side]]), axis=0)
            counts = np.moveaxis(sums[side:] - sums[:-side], 0, -1)
        variances.append(counts.var() + total * (side**lattice.ndim / lattice.size) ** 2)
    return np.array(variances)
