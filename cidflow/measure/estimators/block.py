"""The entropy of the frequencies of short words."""

import numpy as np

from cidflow.core import portable_math
from cidflow.core.jit import Array
from cidflow.measure.estimators.base import Estimate, by_first_appearance
from cidflow.measure.scans import apply_scan

_SAMPLES_PER_WORD = 32


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """Block entropy (Shannon, Bell Syst. Tech. J. 27, 379, 1948).

    Parsing: every word of n consecutive sites along the scan, overlapping. With A symbols, n is the
    largest for which there are 32 sites for each of the A^n possible words, and at least 1.
    ``cid_raw`` is the Shannon entropy of the words' frequencies, over n.

    Normalisation: none, as fair coins give 1.
    """
    sequence, symbols = by_first_appearance(apply_scan(labels, scan), alphabet)
    length, words = 1, sequence.astype(np.uint32)
    while symbols ** (length + 1) * _SAMPLES_PER_WORD <= len(sequence):
        words, length = words[:-1] * np.uint32(symbols) + sequence[length:], length + 1
    counts = np.bincount(words)
    shares = counts[counts > 0] / len(words)
    raw = portable_math.dot(shares, portable_math.log2(1 / shares)) / length
    return Estimate(raw, raw)
