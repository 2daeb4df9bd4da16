"""The functional forms that a bend may have, either sharp or rounded over any width.

A `BendModel` is a sum of one to three *terms*, each with a free amplitude. With d the signed
distance from the bend and p the model's power, the terms at zero width are:

=========  =====================================================
step       sign(d) / 2
right      max(d, 0)^p
left       max(−d, 0)^p
kink       max(d, 0), whatever the power
odd        sign(d) |d|^p / 2
even       |d|^p
logarithm  d ln |d|, as in the entropy of the 2D Ising model
bump       a peak of height 1, which vanishes at zero width
=========  =====================================================

A width w rounds them in one of three ways, which differ in how fast the rounded term approaches the
sharp one away from the bend. With u = d / w:

===========  =================  ====================  ============
tails        step               ramp, max(d, 0)       bump
===========  =================  ====================  ============
exponential  tanh(u) / 2        w ln(1 + e^(2u)) / 2  sech²(u)
algebraic    u / (2 √(1 + u²))  (d + √(d² + w²)) / 2  1 / (1 + u²)
gaussian     erf(u) / 2         ∫ (step + 1/2) dd     exp(−u²)
===========  =================  ====================  ============

A term evaluated at the points of a curve is a *column* of the design matrix of a linear fit. To try
another form, add it in `_models_with_tails`, and any new term in `evaluate_columns`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import special

from cidflow.analysis.transition import thresholds
from cidflow.core.typing import Array

Term = Literal["step", "right", "left", "kink", "odd", "even", "logarithm", "bump"]
Tails = Literal["exponential", "algebraic", "gaussian"]

# The term d ln |d| is the limit of an odd power at 1. It is classed with the powers just below 1.
_LOGARITHM_POWER = 0.99
# This stands in for a width of zero in divisions.
_TINY_WIDTH = 1e-12
# Exponentials are cut off at exp(−300), to avoid underflow.
_MAX_EXPONENT = 300
_TWO_ROOT_PI = 3.545


@dataclass(frozen=True)
class BendModel:
    """One functional form of a bend. Its location, width and amplitudes are left free."""

    terms: tuple[Term, ...]
    power: float = 1.0
    tails: Tails = "exponential"

    @property
    def has_step(self) -> bool:
        """Whether the form is discontinuous at zero width."""
        return "step" in self.terms

    @property
    def is_steep(self) -> bool:
        """Whether the form has a step, or rises so steeply that it resembles a blurred step."""
        return self.has_step or (self.power < thresholds.STEEP_POWER and self.terms != ("even",))

    @property
    def apparent_width_factor(self) -> float:
        """The ratio of the width that the bend appears to have to its parameter w.

        A power below 1 lengthens exponential tails, so the bend looks wider than w.
        """
        if self.tails == "exponential":
            return min(self.power, 1) ** -0.5
        return 1.0

    @property
    def max_sharp_width(self) -> float:
        """The greatest apparent width that still counts as a singularity, in grid spacings."""
        if self.power < 1:
            return thresholds.MAX_SHARP_WIDTH_OF_CUSP
        if self.power == 1:
            return thresholds.MAX_SHARP_WIDTH_OF_KINK
        return 0.0  # A higher power is so nearly smooth that any width makes it rounded.

    @property
    def allows_zero_width(self) -> bool:
        """Whether the form is tried at zero width, where bumps vanish and all tails coincide."""
        return "bump" not in self.terms and self.tails == "exponential"


def _models_with_tails(tails: Tails) -> list[BendModel]:
    """List the forms that are tried with one kind of rounding."""
    linear_terms: list[tuple[Term, ...]] = [
        ("right",),
        ("right", "bump"),
        ("step",),
        ("step", "right"),
        ("bump",),
        ("step", "bump"),
        ("step", "right", "bump"),
    ]
    models = [BendModel(terms, tails=tails) for terms in linear_terms]
    if tails == "gaussian":
        return models
    if tails == "exponential":
        models.append(BendModel(("logarithm",), _LOGARITHM_POWER, tails))
    for power in thresholds.BEND_POWERS:
        power_terms: list[tuple[Term, ...]] = [
            ("right",),
            ("left",),
            ("right", "left"),
            ("odd",),
            ("even",),
        ]
        if power < 1 and tails == "exponential":
            power_terms += [("step", "right"), ("step", "left"), ("step", "right", "left")]
            power_terms += [("right", "kink"), ("left", "kink")]
        models += [BendModel(terms, power, tails) for terms in power_terms]
    return models


BEND_MODELS = tuple(model for tails in get_args(Tails) for model in _models_with_tails(tails))
"""Every form that is weighed for a bend."""

SCAN_MODELS = (
    BendModel(("right",)),
    BendModel(("step",)),
    BendModel(("step", "right")),
    BendModel(("right", "left"), power=0.5),
    BendModel(("bump",), tails="gaussian"),
)
"""A few forms that suffice to find roughly where a bend is."""

# The properties of BEND_MODELS as arrays, to index or weight tables that have one row per model.
HAS_STEP = np.array([model.has_step for model in BEND_MODELS])
IS_STEEP = np.array([model.is_steep for model in BEND_MODELS])
APPARENT_WIDTH_FACTORS = np.array([model.apparent_width_factor for model in BEND_MODELS])
MAX_SHARP_WIDTHS = np.array([model.max_sharp_width for model in BEND_MODELS])
ALLOWS_ZERO_WIDTH = np.array([model.allows_zero_width for model in BEND_MODELS])


def evaluate_columns(
    models: Sequence[BendModel], offsets: Array, width: Array | float
) -> list[list[Array]]:
    """Evaluate the terms of each model, and return one list of columns per model.

    `offsets` holds the signed distances d from the bend, with the curve's points along its last
    axis. It broadcasts with `width`, so that one call covers a grid of widths and locations.

    A column that several models share is returned as the same object, which lets
    `Background.log_bayes_factors` process it only once.
    """
    u = offsets / np.maximum(width, _TINY_WIDTH)

    @functools.cache
    def column(term: Term, power: float, tails: Tails) -> Array:
        if term == "step":
            return _step(u, tails)
        if term == "bump":
            return _bump(u, tails)
        if term == "logarithm":
            return offsets * np.log(offsets**2 + np.square(width) + 1e-24) / 2
        if term == "odd":
            return (column("right", power, tails) - column("left", power, tails)) / 2
        if term == "even":
            return (column("right", 1.0, tails) + column("left", 1.0, tails)) ** power
        if power != 1:
            return np.maximum(column(term, 1.0, tails), 0) ** power
        if term == "left":
            return column("right", 1.0, tails) - offsets
        return _ramp(offsets, width, u, tails)

    def column_of(model: BendModel, term: Term) -> Array:
        # Terms that ignore the power are cached under the power 1, so that models share them.
        if term == "kink":
            return column("right", 1.0, model.tails)
        if term in ("step", "bump"):
            return column(term, 1.0, model.tails)
        return column(term, model.power, model.tails)

    return [[column_of(model, term) for term in model.terms] for model in models]


def _step(u: Array, tails: Tails) -> Array:
    """Return a rounded step from −1/2 to 1/2, at the distances `u` in widths."""
    if tails == "algebraic":
        return u / np.sqrt(u * u + 1) / 2
    if tails == "gaussian":
        return special.erf(u) / 2
    return np.tanh(u) / 2


def _bump(u: Array, tails: Tails) -> Array:
    """Return a peak of height 1, at the distances `u` in widths."""
    if tails == "algebraic":
        return np.sqrt(u * u + 1) ** -2
    if tails == "gaussian":
        return np.exp(-np.minimum(u * u, _MAX_EXPONENT))
    decay = _exponential_tail(u)
    return 4 * decay / (1 + decay) ** 2


def _ramp(offsets: Array, width: Array | float, u: Array, tails: Tails) -> Array:
    """Return max(offsets, 0) rounded over `width`, where `u` is the ratio of the two."""
    if tails == "algebraic":
        return (offsets + np.sqrt(u * u + 1) * np.maximum(width, _TINY_WIDTH)) / 2
    if tails == "gaussian":
        return offsets * (_step(u, tails) + 0.5) + width * _bump(u, tails) / _TWO_ROOT_PI
    return np.maximum(offsets, 0) + width * np.log1p(_exponential_tail(u)) / 2


def _exponential_tail(u: Array) -> Array:
    return np.exp(-2 * np.minimum(abs(u), _MAX_EXPONENT / 2))
