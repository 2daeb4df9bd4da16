"""Exact results for infinite systems. Entropies are in bits per site.

Each function takes a number, an array or a DataArray, returns the same, and gives NaN where the
system does not exist.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cidflow.core.jit import Array

__all__ = [
    "bernoulli_entropy",
    "clg_absorbing_entropy",
    "clg_active_entropy",
    "clg_activity",
    "ising_energy",
    "ising_entropy",
]


def _elementwise(function: Callable[[Array], Array]) -> Callable[[Any], Any]:
    @functools.wraps(function)
    def wrapper(value: Any) -> Any:
        with np.errstate(all="ignore"):
            result = function(np.asarray(value, np.float64))
        if hasattr(value, "dims"):
            return value.copy(data=result).rename(function.__name__).drop_attrs(deep=False)
        return result if np.ndim(result) else float(result)

    return wrapper


def _mixing(ones: Array, zeros: Array) -> Array:
    """The bits that say how two kinds of thing, in these amounts, are arranged."""
    bits = (special.entr(ones) + special.entr(zeros) - special.entr(ones + zeros)) / np.log(2)
    return np.where((ones >= 0) & (zeros >= 0), bits, np.nan)


@_elementwise
def bernoulli_entropy(density: Array) -> Array:
    """H(ρ) = −ρ log2 ρ − (1 − ρ) log2 (1 − ρ).

    >>> bernoulli_entropy(0.5)
    1.0
    """
    return _mixing(density, 1 - density)


@_elementwise
def clg_absorbing_entropy(density: Array) -> Array:
    """(1 − ρ) H(ρ / (1 − ρ)), of rings with no ``11``, for ρ ≤ 1/2."""
    return _mixing(density, 1 - 2 * density)


@_elementwise
def clg_active_entropy(density: Array) -> Array:
    """ρ H((1 − ρ) / ρ), of rings with no ``00``, for ρ ≥ 1/2."""
    return _mixing(1 - density, 2 * density - 1)


@_elementwise
def clg_activity(density: Array) -> Array:
    """The steady activity of the lattice gas: (2ρ − 1) / ρ above ρ = 1/2, and 0 below."""
    return np.where((density >= 0) & (density <= 1), np.maximum(2 - 1 / density, 0), np.nan)


@_elementwise
def ising_energy(temperature: Array) -> Array:
    """Onsager's energy per site of the square-lattice Ising model, in units of J."""
    tanh = np.tanh(2 / temperature)
    # The complementary modulus is zero at the critical point, where the product tends to zero.
    complement = 2 * tanh**2 - 1
    product = complement * special.ellipkm1(np.maximum(complement**2, 1e-300))
    return np.where(temperature > 0, -(1 + 2 / np.pi * product) / tanh, np.nan)


@_elementwise
def ising_entropy(temperature: Array) -> Array:
    """Onsager's entropy of the square-lattice Ising model.

    >>> round(ising_entropy(2.4), 4)
    0.5727
    """
    coupling = 2 / temperature
    modulus = 2 * np.tanh(coupling) / np.cosh(coupling)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    sines = np.multiply.outer(modulus, np.sin((nodes + 1) * np.pi / 4))
    integral = np.log((1 + np.sqrt(np.maximum(1 - sines**2, 0))) / 2) @ weights / 4
    log_partition = np.logaddexp(coupling, -coupling) + integral
    return np.maximum(log_partition + ising_energy(temperature) / temperature, 0) / np.log(2)
