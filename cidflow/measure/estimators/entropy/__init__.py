"""The entropy of a lattice, with an error: the held-out code length of a mixture of contexts.

The lattice is cut into small blocks, which are learnt in a shuffled order, twice: each half of them
is scored after the other has been learnt. So what learning costs is mostly left out, and how much
the code still shortens shows what is left of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from cidflow.core import portable_math
from cidflow.core.correctly_rounded import LN2
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.estimators import lz77
from cidflow.measure.estimators.base import Estimate, by_first_appearance
from cidflow.measure.estimators.entropy.mixing import code_lengths
from cidflow.measure.estimators.entropy.neighbours import Frame, frame_of
from cidflow.measure.estimators.entropy.periods import phases_of

MAX_SYMBOLS = 4096

_REGIONS = 32
_LEARNING, _REACH = 1.2, 0.5  # the shares of two gains that are taken to be still to come
_UNLEARNT, _ORDERED = 1.8, 4.0  # of the value, over √sites; and at most so many times the order
_TOLERANCE, _NEGLIGIBLE = 0.015, 0.002  # of the value; in bits


@dataclass(frozen=True)
class EstimateWithError(Estimate):
    """An estimate that says how good it is."""

    error: float = math.nan
    reliable: bool = False


def estimate(labels: Array, alphabet: int, scan: str) -> EstimateWithError:
    """The entropy, with an error and whether that is small.

    Parsing: none; `scan` plays no part, except in a check against LZ77.

    Normalisation: none, as it is in bits a site.
    """
    lattice, symbols = by_first_appearance(labels, alphabet)
    if symbols > MAX_SYMBOLS:
        raise InputError(
            f"the entropy takes {MAX_SYMBOLS} symbols at most, got {symbols}; use fewer levels"
        )
    lattice = lattice.squeeze()
    if not lattice.any():
        return EstimateWithError(0.0, 0.0, None, 0.0, True)
    frame = frame_of(lattice, symbols)
    counts = np.bincount(lattice.ravel())
    early, late, near = _costs(frame, phases_of(lattice), counts)
    weights, sites = frame.scored, frame.scored.sum()
    # The symbols' frequencies are counted beforehand, which saves half a nat for each.
    value = float(late.sum() / sites + (symbols - 1) / lattice.size / (2 * LN2))
    compared = np.isfinite(early)
    learning = (early - late)[compared].sum() / max(weights[compared].sum(), 1)
    bias = _LEARNING * max(learning, 0) + _REACH * max((near - late).sum() / sites, 0)
    # LZ77 is a true code too, and sees repeats at any distance.
    excess = value - lz77.estimate(labels, alphabet, scan).cid_raw
    # In a small lattice some of any order stays unlearnt, and so leaves no trace in those gains.
    log_shares = portable_math.log2(np.maximum(counts, 1) / lattice.size)
    unordered = -portable_math.dot(counts, log_shares) / lattice.size
    unlearnt = _UNLEARNT * min(value, _ORDERED * (unordered - value)) / math.sqrt(lattice.size)
    error = math.hypot(
        _scatter(late, weights), max(bias, excess, unlearnt), 1 / math.sqrt(sites) * (sites < 256)
    )
    return EstimateWithError(
        value, value, None, error, error < max(_TOLERANCE * value, _NEGLIGIBLE)
    )


def _costs(frame: Frame, phases: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Each block's bits: with over a quarter learnt, or NaN; over half; and by near contexts."""
    blocks = len(frame.scored)
    order = np.argsort(np.random.PCG64(0).random_raw(blocks), kind="stable")
    halves = order[: blocks // 2], order[blocks // 2 :]
    early, late, near = np.full(blocks, np.nan), np.empty(blocks), np.empty(blocks)
    for learnt, scored in (halves, halves[::-1]):
        bits = code_lengths(frame, phases, counts, np.concatenate([learnt, scored]))
        second_quarter = learnt[len(learnt) // 2 :]
        early[second_quarter] = bits[second_quarter, 0]
        late[scored], near[scored] = bits[scored].T
    return early, late, near


def _scatter(bits: Array, sites: Array) -> float:
    """The standard error, from regions that are large enough to be nearly independent."""
    regions = np.arange(len(bits)) * min(_REGIONS, len(bits)) // len(bits)
    excess = np.bincount(regions, bits - sites * bits.sum() / sites.sum())
    return float(np.sqrt((excess**2).sum() * len(excess) / max(len(excess) - 1, 1)) / sites.sum())
