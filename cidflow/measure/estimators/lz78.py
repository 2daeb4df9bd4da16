"""The ``lz78`` estimator: Ziv and Lempel's dictionary code of 1978."""

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.jit import kernel
from cidflow.core.typing import Array
from cidflow.measure.estimators.base import Estimate, estimate_relative_to_coins
from cidflow.measure.scans import apply_scan


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """Estimate by LZ78 (Ziv and Lempel, IEEE Trans. Inf. Theory 24, 530, 1978).

    Parsing: each phrase is the longest earlier *phrase* with which the remainder starts, and the
    next symbol; an unfinished last phrase counts. ``1001111011000010`` is 1|0|01|11|10|110|00|010,
    which is 8 phrases. C phrases of L sites with A symbols give
    ``cid_raw = C (log2 C + log2 A) / L``.

    Normalisation: division by the mean ``cid_raw`` of L fair coins.
    """
    return estimate_relative_to_coins(_code, apply_scan(labels, scan), alphabet)


def _code(sequence: Array, symbol_count: int) -> tuple[float, int]:
    """Return the bits per site and the number of phrases."""
    phrases = _count_phrases(sequence)
    return phrases * correctly_rounded.log2(phrases * symbol_count) / len(sequence), phrases


@kernel
def _count_phrases(sequence: Array) -> int:
    """Count the LZ78 phrases, by walking a trie of the phrases so far.

    Phrases are numbered from 1, and 0 is the empty phrase at the root. Each symbol leads from the
    current phrase to a child. Where that child does not exist yet, it becomes a new phrase, and the
    walk returns to the root.
    """
    # The key 2^32 × phrase + symbol gives the child's number. The first item stands for the root,
    # and tells Numba the types.
    children = {np.int64(-1): np.int32(0)}
    phrase = 0
    for symbol in sequence:
        key = np.int64((phrase << 32) + symbol)
        if key in children:
            phrase = int(children[key])
        else:
            children[key] = np.int32(len(children))
            phrase = 0
    # The root is no phrase, but an unfinished last phrase counts in its place.
    return len(children) - (phrase == 0)
