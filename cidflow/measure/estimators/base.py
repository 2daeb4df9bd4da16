"""What every estimator is given and gives back."""

from collections.abc import Callable
from dataclasses import dataclass

from cidflow._jit import Array


@dataclass(frozen=True)
class Estimate:
    """The information density of one lattice."""

    cid: float
    cid_raw: float
    """Bits per site, before any normalisation."""
    factors: int | None = None
    """The number of pieces, for the estimators that parse."""


Estimator = Callable[[Array, int, str], Estimate]
"""Takes a lattice of labels, a bound that all labels are below, and the name of a scan."""
