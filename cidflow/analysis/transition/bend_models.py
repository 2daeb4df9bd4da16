"""The forms that a bend in a curve may have, sharp or rounded over any width.

A form is one to three columns, each with an amplitude of its own. With u the distance from the
bend, they are made of a step, the ramps max(±u, 0) raised to a power, and a bump.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cidflow.core.jit import Array

_POWERS = (0.25, 0.5, 0.75, 1.5)


@dataclass(frozen=True)
class BendModel:
    columns: tuple[str, ...]
    power: float = 1.0
    tails: str = "exponential"
    """How it nears the sharp form away from the bend: or "algebraic", or "gaussian"."""

    @property
    def jumps(self) -> bool:
        return "step" in self.columns

    @property
    def stretch(self) -> float:
        """A low power lengthens exponential tails, so the bend looks wider than its width."""
        return min(self.power, 1) ** -0.5 if self.tails == "exponential" else 1.0

    @property
    def widest_sharp(self) -> float:
        """In grid spacings, how wide it may look and still count as a singularity.

        Wings that follow a power below 1 are themselves a sign of one, which a finite size or time
        always blunts a little. A power above 1 is so nearly smooth that it may have no width.
        """
        return 1.4 if self.power < 1 else 0.75 if self.power == 1 else 0.0

    @property
    def can_be_sharp(self) -> bool:
        """Without a width, a bump is nothing, and all tails are alike."""
        return "bump" not in self.columns and self.tails == "exponential"


def _forms(tails: str) -> list[BendModel]:
    steps = [("step",), ("step", "right"), ("bump",), ("step", "bump"), ("step", "right", "bump")]
    forms = [BendModel(columns, 1.0, tails) for columns in [("right",), ("right", "bump"), *steps]]
    forms += [BendModel(("logarithm",), 0.99, tails)] if tails == "exponential" else []
    for power in _POWERS if tails != "gaussian" else ():
        sides = [("right",), ("left",), ("right", "left"), ("odd",), ("even",)]
        if power < 1 and tails == "exponential":
            sides += [("step", "right"), ("step", "left"), ("step", "right", "left")]
            sides += [("right", "kink"), ("left", "kink")]
        forms += [BendModel(columns, power, tails) for columns in sides]
    return forms


FORMS = tuple(form for tails in ("exponential", "algebraic", "gaussian") for form in _forms(tails))

ROUGH_FORMS = (
    *(BendModel(("right",)), BendModel(("step",)), BendModel(("step", "right"))),
    *(BendModel(("right", "left"), 0.5), BendModel(("bump",), tails="gaussian")),
)
"""Enough to find where a bend is."""


def columns_of(
    forms: Sequence[BendModel], offsets: Array, width: Array | float
) -> list[list[Array]]:
    """Each form's columns at these `offsets`. Columns that are equal are one object."""
    u = offsets / np.maximum(width, 1e-12)

    @functools.cache
    def base(name: str, tails: str) -> Array:
        if name == "left":
            return base("right", tails) - offsets
        if tails == "algebraic":
            root = np.sqrt(u * u + 1)
            parts = {"step": lambda: u / root / 2, "bump": lambda: root**-2}
            return (
                parts[name]() if name in parts else (offsets + root * np.maximum(width, 1e-12)) / 2
            )
        if tails == "gaussian":
            bump, step = np.exp(-np.minimum(u * u, 300)), special.erf(u) / 2
            parts = {"step": lambda: step, "bump": lambda: bump}
            return parts[name]() if name in parts else offsets * (step + 0.5) + width * bump / 3.545
        fall = np.exp(-2 * np.minimum(abs(u), 150))
        if name == "right":
            return np.maximum(offsets, 0) + width * np.log1p(fall) / 2
        return 4 * fall / (1 + fall) ** 2 if name == "bump" else np.tanh(u) / 2

    @functools.cache
    def column(name: str, power: float, tails: str) -> Array:
        if name == "logarithm":  # u ln |u|, as in the Ising model: the limit of an odd power at 1
            return offsets * np.log(offsets**2 + np.square(width) + 1e-24) / 2
        if name == "odd":
            return (column("right", power, tails) - column("left", power, tails)) / 2
        if name == "even":
            return (base("right", tails) + base("left", tails)) ** power
        return base(name, tails) if power == 1 else np.maximum(base(name, tails), 0) ** power

    def key(form: BendModel, name: str) -> tuple[str, float, str]:
        plain = name in ("step", "bump", "kink")
        return "right" if name == "kink" else name, 1.0 if plain else form.power, form.tails

    return [[column(*key(form, name)) for name in form.columns] for form in forms]
