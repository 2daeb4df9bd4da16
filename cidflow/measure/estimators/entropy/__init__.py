"""The ``entropy`` estimator: the held-out code length of a mixture of contexts, with an error.

`mixing` predicts each site from the sites before it, and learns as it goes. Its total code length
would include the cost of learning, so the estimate is cross-validated. The lattice is cut into
small blocks (`padded_lattice`), which are shuffled and split into two halves. The model runs twice,
so that each half is scored after the other half has been learnt. `periods` supplies one more
context: each site's position in the unit cell of any crystal.

The error adds in quadrature the standard error between regions of the lattice, a term for very
small lattices, and the largest of three estimates of the remaining bias:

- a share of what the code has gained from more data and from wider contexts;
- the amount by which LZ77 codes the lattice shorter;
- a floor for order that a small lattice is too small to teach.

The constants of the error were chosen on the systems of ``benchmarks/zoo/entropies.py``.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cidflow.core import portable_math
from cidflow.core.correctly_rounded import LN2
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.estimators import lz77
from cidflow.measure.estimators.base import Estimate, relabel_by_first_appearance
from cidflow.measure.estimators.entropy.mixing import block_code_lengths
from cidflow.measure.estimators.entropy.padded_lattice import PaddedLattice
from cidflow.measure.estimators.entropy.periods import site_phases

MAX_SYMBOLS = 4096

# The standard error comes from this many regions, each large enough to be nearly independent.
_REGIONS = 32
# The gain that more data would still bring, as a multiple of the gain that more data has brought.
_REMAINING_LEARNING_GAIN = 1.2
# The gain that wider contexts would still bring, as a multiple of the gain from the far contexts.
_REMAINING_CONTEXT_GAIN = 0.5
# The bias is at least this multiple of the entropy, divided by the square root of the sites.
_BIAS_FLOOR = 1.8
# In that floor, the entropy counts for at most this multiple of the order that was found.
_MAX_ENTROPY_PER_ORDER = 4.0
# With fewer scored sites than this, the error includes 1 / √sites bits.
_SMALL_LATTICE_SITES = 256
# An estimate is reliable if its error is below this share of its value, or below so many bits.
_MAX_RELATIVE_ERROR = 0.015
_NEGLIGIBLE_ERROR = 0.002


@dataclass(frozen=True)
class EstimateWithError(Estimate):
    """An estimate with its uncertainty."""

    error: float = math.nan
    """The estimated error, in the unit of the value."""
    reliable: bool = False
    """Whether the value can be relied on."""


class _BlockBits(NamedTuple):
    """The code length of the scored sites of each block, in bits, under three conditions."""

    held_out: Array
    """With over half of the lattice learnt."""
    early: Array
    """With between a quarter and a half learnt. It is NaN for blocks that came before that."""
    near_only: Array
    """As `held_out`, but without the far contexts."""


def estimate(labels: Array, alphabet: int, scan: str) -> EstimateWithError:
    """Estimate the entropy per site, with an error and whether that error is small.

    Parsing: none; `scan` plays no part, except in a check against LZ77.

    Normalisation: none, as the value is in bits per site.
    """
    lattice, symbol_count = relabel_by_first_appearance(labels, alphabet)
    if symbol_count > MAX_SYMBOLS:
        raise InputError(
            f"the entropy takes {MAX_SYMBOLS} symbols at most, got {symbol_count}; use fewer levels"
        )
    lattice = lattice.squeeze()
    if not lattice.any():  # All sites are equal.
        return EstimateWithError(cid=0.0, cid_raw=0.0, error=0.0, reliable=True)

    padded = PaddedLattice.from_lattice(lattice, symbol_count)
    counts = np.bincount(lattice.ravel())
    bits = _cross_validate(padded, site_phases(lattice), counts)
    scored_sites = padded.scored_per_block.sum()
    # The model is told the symbols' frequencies, which saves it half a nat for each that is free.
    frequency_cost = (symbol_count - 1) / lattice.size / (2 * LN2)
    entropy = float(bits.held_out.sum() / scored_sites + frequency_cost)

    # LZ77 is a true code too, and sees repeats at any distance.
    excess_over_lz77 = entropy - lz77.estimate(labels, alphabet, scan).cid_raw
    bias = max(
        _remaining_gain(bits, padded.scored_per_block),
        excess_over_lz77,
        _bias_floor(entropy, counts, lattice.size),
    )
    small_lattice_error = 0.0
    if scored_sites < _SMALL_LATTICE_SITES:
        small_lattice_error = 1 / math.sqrt(scored_sites)
    standard_error = _standard_error(bits.held_out, padded.scored_per_block)
    error = math.hypot(standard_error, bias, small_lattice_error)
    reliable = error < max(_MAX_RELATIVE_ERROR * entropy, _NEGLIGIBLE_ERROR)
    return EstimateWithError(cid=entropy, cid_raw=entropy, error=error, reliable=reliable)


def _cross_validate(padded: PaddedLattice, phases: Array, counts: Array) -> _BlockBits:
    """Code the shuffled blocks twice, with each half first in turn, and collect their bits."""
    block_count = len(padded.scored_per_block)
    shuffled = np.argsort(np.random.PCG64(0).random_raw(block_count), kind="stable")
    first_half, second_half = shuffled[: block_count // 2], shuffled[block_count // 2 :]
    held_out = np.empty(block_count)
    early = np.full(block_count, np.nan)
    near_only = np.empty(block_count)
    for training, test in ((first_half, second_half), (second_half, first_half)):
        block_order = np.concatenate([training, test])
        all_bits, near_bits = block_code_lengths(padded, phases, counts, block_order).T
        second_quarter = training[len(training) // 2 :]
        early[second_quarter] = all_bits[second_quarter]
        held_out[test] = all_bits[test]
        near_only[test] = near_bits[test]
    return _BlockBits(held_out=held_out, early=early, near_only=near_only)


def _remaining_gain(bits: _BlockBits, sites_per_block: Array) -> float:
    """Estimate the bits per site that more data and wider contexts would still take off."""
    has_early = np.isfinite(bits.early)
    early_sites = max(sites_per_block[has_early].sum(), 1)
    learning_gain = max((bits.early - bits.held_out)[has_early].sum() / early_sites, 0)
    context_gain = max((bits.near_only - bits.held_out).sum() / sites_per_block.sum(), 0)
    return _REMAINING_LEARNING_GAIN * learning_gain + _REMAINING_CONTEXT_GAIN * context_gain


def _bias_floor(entropy: float, counts: Array, sites: int) -> float:
    """Return the least bias that an ordered lattice of this size is taken to have, in bits a site.

    In a small lattice some of any order stays unlearnt, and so leaves no trace in the gains of
    `_remaining_gain`. The order is how far the entropy is below that of independent sites with the
    same `counts` of each symbol.
    """
    log_frequencies = portable_math.log2(np.maximum(counts, 1) / sites)
    independent_entropy = -portable_math.dot(counts, log_frequencies) / sites
    order = independent_entropy - entropy
    return _BIAS_FLOOR * min(entropy, _MAX_ENTROPY_PER_ORDER * order) / math.sqrt(sites)


def _standard_error(bits: Array, sites: Array) -> float:
    """Return the standard error of the bits per site, given the bits and sites of each block."""
    region_of_block = np.arange(len(bits)) * min(_REGIONS, len(bits)) // len(bits)
    residuals = np.bincount(region_of_block, bits - sites * bits.sum() / sites.sum())
    regions = len(residuals)
    return float(np.sqrt((residuals**2).sum() * regions / max(regions - 1, 1)) / sites.sum())
