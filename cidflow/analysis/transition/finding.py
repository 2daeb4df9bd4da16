"""What the transition analysis concludes about one bend, or about a curve that has none.

The values of the enumerations are public: they are the strings in Datasets and in JSON output.
"""

import math
from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    """The kind of conclusion that a `Finding` holds."""

    FOUND = "found"
    """A bend that is sharp at the spacing of the grid."""
    ROUNDED = "rounded"
    """A bend that a form with a width fits as well as a sharp one, or better."""
    TRANSITION = "transition"
    """From `scaling` only: a bend whose width vanishes as the system grows."""
    CROSSOVER = "crossover"
    """From `scaling` only: a bend that keeps a width as the system grows."""
    NONE_FOUND = "none found"
    CANNOT_TELL = "cannot tell"


class Order(StrEnum):
    """Whether the analysed curve jumps at a sharp bend. Another quantity may behave otherwise."""

    CONTINUOUS = "continuous"
    DISCONTINUOUS = "discontinuous"
    UNKNOWN = ""


class Feature(StrEnum):
    """The appearance of a bend."""

    MINIMUM = "minimum"
    KINK = "kink"
    STEP = "step"
    NONE = ""


@dataclass(frozen=True)
class Finding:
    """A bend with its location and error, or the reason why no bend is reported.

    All locations and lengths are in the units of the control.
    """

    verdict: Verdict
    location: float = math.nan
    error: float = math.nan
    """The error of `location`. For a single size, it is the sum in quadrature of `spread`, half of
    `spacing`, half of `width`, and `drift`."""
    width: float = math.nan
    """The width of a rounded bend, or 0 for a sharp one."""
    order: Order = Order.UNKNOWN
    feature: Feature = Feature.NONE
    reason: str = ""
    """An explanation of any doubt, for the user."""
    advice: str = ""
    """What the user could run to remove that doubt."""
    spread: float = 0.0
    """The posterior standard deviation of the location."""
    spacing: float = 0.0
    """The spacing of the grid at the location."""
    drift: float = 0.0
    """How far the location has moved since an earlier time."""
    still_sharpening: bool = False
    """Whether the bend is rounded, and was wider at an earlier time."""

    @property
    def is_bend(self) -> bool:
        """Whether this finding locates a bend."""
        return math.isfinite(self.location)
