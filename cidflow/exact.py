"""Exact results for infinite systems, to compare measurements with.

Entropies are in bits per site. Each function works elementwise on a number, an array or a
DataArray, and returns the same kind of object. The result is NaN where the system does not exist,
such as at a negative temperature.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cidflow.core.typing import Array

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "bernoulli_entropy",
    "clg_absorbing_entropy",
    "clg_active_entropy",
    "clg_activity",
    "ising_energy",
    "ising_entropy",
]

# The number of Gauss–Legendre nodes for the integral in Onsager's free energy.
_QUADRATURE_NODES = 200


class _ElementwiseFunction(Protocol):
    """The type of the public functions, whose result is the same kind of object as the argument."""

    @overload
    def __call__(self, value: float) -> float: ...
    @overload
    def __call__(self, value: "xr.DataArray") -> "xr.DataArray": ...
    @overload
    def __call__(self, value: ArrayLike) -> Array: ...


def _elementwise(function: Callable[[Array], Array]) -> _ElementwiseFunction:
    """Extend a function of float arrays to numbers and DataArrays, and silence NumPy's warnings."""

    @functools.wraps(function)
    def wrapper(value: Any) -> Any:
        with np.errstate(all="ignore"):
            result = function(np.asarray(value, np.float64))
        if hasattr(value, "dims"):  # a DataArray, recognised without importing xarray
            return value.copy(data=result).rename(function.__name__).drop_attrs(deep=False)
        return result if np.ndim(result) else float(result)

    return wrapper


def _mixing_entropy(a: Array, b: Array) -> Array:
    """Return the entropy, in bits, of arranging two kinds of object in the amounts `a` and `b`.

    It equals (a + b) H(a / (a + b)), and is NaN if either amount is negative.
    """
    bits = (special.entr(a) + special.entr(b) - special.entr(a + b)) / np.log(2)
    return np.where((a >= 0) & (b >= 0), bits, np.nan)


@_elementwise
def bernoulli_entropy(density: Array, /) -> Array:
    """Return the entropy of a lattice whose sites are occupied independently.

    This is the binary entropy function, H(ρ) = −ρ log2 ρ − (1 − ρ) log2 (1 − ρ).

    Parameters
    ----------
    density : float, array_like or xarray.DataArray
        The probability ρ that a site is occupied.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        The entropy in bits per site, or NaN outside 0 ≤ ρ ≤ 1.

    Examples
    --------
    >>> from cidflow import exact
    >>> exact.bernoulli_entropy(0.5)
    1.0
    >>> exact.bernoulli_entropy([0.1, 0.3]).round(4)
    array([0.469 , 0.8813])
    """
    return _mixing_entropy(density, 1 - density)


@_elementwise
def clg_absorbing_entropy(density: Array, /) -> Array:
    """Return the entropy of the uniform ensemble of the conserved lattice gas's absorbing states.

    These are the rings in which no two particles are adjacent. Their entropy is
    (1 − ρ) H(ρ / (1 − ρ)), where H is `bernoulli_entropy`.

    Parameters
    ----------
    density : float, array_like or xarray.DataArray
        The fraction ρ of sites that are occupied.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        The entropy in bits per site, or NaN outside 0 ≤ ρ ≤ 1/2.

    Examples
    --------
    >>> from cidflow import exact
    >>> exact.clg_absorbing_entropy([0.3, 0.5, 0.6]).round(4)
    array([0.6897, 0.    ,    nan])
    """
    return _mixing_entropy(density, 1 - 2 * density)


@_elementwise
def clg_active_entropy(density: Array, /) -> Array:
    """Return the entropy of the active steady state of the conserved lattice gas.

    The steady state is uniform over the rings in which no two holes are adjacent. Its entropy is
    ρ H((1 − ρ) / ρ), where H is `bernoulli_entropy`.

    Parameters
    ----------
    density : float, array_like or xarray.DataArray
        The fraction ρ of sites that are occupied.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        The entropy in bits per site, or NaN outside 1/2 ≤ ρ ≤ 1.

    Examples
    --------
    >>> from cidflow import exact
    >>> round(exact.clg_active_entropy(0.7), 4)
    0.6897
    """
    return _mixing_entropy(1 - density, 2 * density - 1)


@_elementwise
def clg_activity(density: Array, /) -> Array:
    """Return the steady-state activity of the conserved lattice gas.

    The activity is (2ρ − 1) / ρ above the critical density ρ = 1/2, and 0 below it.

    Parameters
    ----------
    density : float, array_like or xarray.DataArray
        The fraction ρ of sites that are occupied.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        The fraction of sites that hold a particle with an occupied neighbour, or NaN outside
        0 ≤ ρ ≤ 1.

    Examples
    --------
    >>> from cidflow import exact
    >>> exact.clg_activity([0.4, 0.5, 0.8])
    array([0.  , 0.  , 0.75])
    """
    return np.where((density >= 0) & (density <= 1), np.maximum(2 - 1 / density, 0), np.nan)


@_elementwise
def ising_energy(temperature: Array, /) -> Array:
    """Return Onsager's energy of the Ising model on a square lattice.

    The energy per site is::

        u = −coth(2/T) [1 + (2/π) (2 tanh²(2/T) − 1) K(k)],    k = 2 sinh(2/T) / cosh²(2/T)

    where K is the complete elliptic integral of the first kind, with the modulus k.

    Parameters
    ----------
    temperature : float, array_like or xarray.DataArray
        The temperature T, in units of J/k_B.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        The energy per site in units of J, or NaN unless T > 0.

    References
    ----------
    L. Onsager, Phys. Rev. 65, 117 (1944).

    Examples
    --------
    At the critical temperature, the energy is −√2:

    >>> from cidflow import exact
    >>> round(exact.ising_energy(2.269185), 4)
    -1.4142
    """
    tanh = np.tanh(2 / temperature)
    # At the critical point the complementary modulus is zero and K diverges, but their product
    # tends to zero. The lower limit keeps K finite there.
    complementary_modulus = 2 * tanh**2 - 1
    elliptic_integral = special.ellipkm1(np.maximum(complementary_modulus**2, 1e-300))
    product = complementary_modulus * elliptic_integral
    return np.where(temperature > 0, -(1 + 2 / np.pi * product) / tanh, np.nan)


@_elementwise
def ising_entropy(temperature: Array, /) -> Array:
    """Return Onsager's entropy of the Ising model on a square lattice.

    The entropy per site is (ln z + u / T) / ln 2, where u is `ising_energy`, and::

        ln z = ln(2 cosh(2/T)) + (1/π) ∫ ln[(1 + √(1 − k² sin² φ)) / 2] dφ

    The integral runs from 0 to π/2, and k = 2 sinh(2/T) / cosh²(2/T).

    Parameters
    ----------
    temperature : float, array_like or xarray.DataArray
        The temperature T, in units of J/k_B.

    Returns
    -------
    float, numpy.ndarray or xarray.DataArray
        The entropy in bits per site, or NaN unless T > 0.

    References
    ----------
    L. Onsager, Phys. Rev. 65, 117 (1944).

    Examples
    --------
    >>> from cidflow import exact
    >>> round(exact.ising_entropy(2.4), 4)
    0.5727
    """
    coupling = 2 / temperature
    modulus = 2 * np.tanh(coupling) / np.cosh(coupling)
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    angles = (nodes + 1) * np.pi / 4
    scaled_sines = np.multiply.outer(modulus, np.sin(angles))
    integrand = np.log((1 + np.sqrt(np.maximum(1 - scaled_sines**2, 0))) / 2)
    log_partition = np.logaddexp(coupling, -coupling) + integrand @ weights / 4
    return np.maximum(log_partition + ising_energy(temperature) / temperature, 0) / np.log(2)
