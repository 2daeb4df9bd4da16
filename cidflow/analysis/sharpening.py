"""Whether one bend, seen at several sizes L, sharpens without end, and where it ends up.

All sizes are fitted at once, by one form of `shapes`, each with its own background and amplitudes.
So a bias of CID that changes with size does no harm as long as it is smooth. The width is
√(w∞² + w²), where w falls as a power of L, and the place is off its limit by a multiple of w.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cidflow.analysis.evidence import log_sum
from cidflow.analysis.shapes import FORMS, columns_of
from cidflow.analysis.singularities import RESOLVED, STRETCHES, Data, Finding, find_bends
from cidflow.core.jit import Array

_POWERS = (0.7, 1.0, 1.4, 2.0)
_SHIFTS = np.linspace(-2, 2, 9)  # in widths, with a standard normal prior
_WIDTHS, _PLACES, _BEST_FORMS = 12, 49, 12
_EVIDENT, _SHARP, _BLUNT = 3.0, -1.0, -4.0  # natural logs of odds


def find_limit(curves: Sequence[Data], sizes: Array, place: float, reach: float) -> Finding:
    """Of the bend within `reach` of `place`, both on the scaled axis of the last, largest size."""
    last = curves[-1]
    spacing = last.spacing(place)
    widths = np.append(0, np.geomspace(RESOLVED * spacing / 1.5, max(0.3, spacing), _WIDTHS))
    places = place + reach * (np.linspace(-1, 1, _PLACES) + 0.007)
    gains = np.array([_gains(data, last, places, widths) for data in curves])
    forms = np.argsort(-log_sum(gains, (2, 3)).sum(axis=0))[:_BEST_FORMS]

    # The axes are the form, the limiting width, the finite size's width, and the limiting place.
    logs, steps = [], np.arange(_PLACES)
    for power, shift in itertools.product(_POWERS, _SHIFTS):
        total = np.full((len(forms), len(widths), len(widths), _PLACES), -(shift**2) / 2)
        for size, own in zip(sizes, gains[:, forms], strict=True):
            finite = widths * (size / sizes[0]) ** -power
            width = abs(np.hypot(widths[:, None], finite)[..., None] - widths).argmin(axis=-1)
            moved = np.rint(steps + shift * finite[:, None] / (places[1] - places[0])).astype(int)
            inside = (moved >= 0) & (moved < _PLACES)
            total += np.where(inside, own[:, width[..., None], moved.clip(0, _PLACES - 1)], 0)
        logs.append(total)
    joint = log_sum(np.array(logs), (0, 3))
    evidence = log_sum(joint) - np.log(np.size(logs) * len(FORMS) / len(forms) / 2 / reach)
    if evidence < _EVIDENT:
        advice = "if you expect one, add seeds and a larger size"
        return Finding("none found", reason="no bend stands out at these sizes", advice=advice)

    narrow = np.outer(STRETCHES[forms], widths) < RESOLVED * spacing
    by_width = log_sum(joint, 2)
    lead = (
        log_sum(by_width[narrow])
        - log_sum(by_width[~narrow])
        + np.log((~narrow).sum() / narrow.sum())
    )
    shares = np.exp(joint - log_sum(joint))
    along = (shares * narrow[..., None] if lead > _SHARP else shares).sum(axis=(0, 1))
    centre = along @ places / along.sum()
    spread = np.sqrt(along @ (places - centre) ** 2 / along.sum())
    width = shares.sum(axis=(0, 2)) @ widths
    where = last.unscaled(centre)
    if lead > _SHARP:
        return Finding("transition", where, last.length(centre, np.hypot(spread, spacing / 4)), 0.0)
    error = last.length(centre, math.hypot(spread, spacing / 4, width / 2))
    if lead < _BLUNT:
        reason = "its width does not go to zero with size"
        advice = "check that later times, which can also sharpen it, change nothing"
        return Finding(
            "crossover", where, error, last.length(centre, width), reason=reason, advice=advice
        )
    reason = f"the bend near {where:.4g} may or may not keep a width"
    return Finding("cannot tell", reason=reason, advice="add a larger size, and seeds")


def _gains(data: Data, last: Data, places: Array, widths: Array) -> Array:
    """The log odds of each form, width and place in one size's curve, with its other bends held."""
    t = last.scaled(data.x)
    others = [
        bend
        for bend, _ in find_bends(data)
        if abs(np.interp(bend.place, data.t, t) - places.mean())
        > np.ptp(places) / 2 + 2 * bend.width
    ]
    columns = columns_of(FORMS, t - places[:, None], widths[:, None, None])
    return data.curve(others).gains(columns)
