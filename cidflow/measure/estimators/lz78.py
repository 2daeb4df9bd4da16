"""Ziv and Lempel's dictionary code of 1978."""

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.jit import Array, kernel
from cidflow.measure.estimators.base import Estimate, against_coins
from cidflow.measure.scans import apply_scan


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """LZ78 (IEEE Trans. Inf. Theory 24, 530, 1978).

    Parsing: each phrase is the longest earlier *phrase* that starts the rest, and the next symbol;
    an unfinished last phrase counts. ``1001111011000010`` is 1|0|01|11|10|110|00|010, 8 phrases.
    C phrases of L sites with A symbols give ``cid_raw = C (log2 C + log2 A) / L``.

    Normalisation: division by the mean ``cid_raw`` of L fair coins.
    """
    return against_coins(_code, apply_scan(labels, scan), alphabet)


def _code(sequence: Array, symbols: int) -> tuple[float, int]:
    phrases = _count_phrases(sequence)
    return phrases * correctly_rounded.log2(phrases * symbols) / len(sequence), phrases


@kernel
def _count_phrases(sequence: Array) -> int:
    children = {np.int64(-1): np.int32(0)}  # from 2^32 × a phrase + a symbol, to the longer phrase
    phrase = 0
    for symbol in sequence:
        key = np.int64((phrase << 32) + symbol)
        if key in children:
            phrase = int(children[key])
        else:
            children[key], phrase = np.int32(len(children)), 0
    return len(children) - (phrase == 0)
