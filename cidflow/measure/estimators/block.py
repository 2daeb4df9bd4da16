"""The ``block`` estimator: the Shannon entropy of the frequencies of short words."""

import numpy as np

from cidflow.core import portable_math
from cidflow.core.typing import Array
from cidflow.measure.estimators.base import Estimate, relabel_by_first_appearance
from cidflow.measure.scans import apply_scan

# Words are kept short enough that there are this many sites for each possible word.
_MIN_SITES_PER_WORD = 32


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """Estimate by block entropy (Shannon, Bell Syst. Tech. J. 27, 379, 1948).

    Parsing: every word of n consecutive sites along the scan, overlapping. With A symbols, n is the
    largest for which there are 32 sites for each of the A^n possible words, and at least 1.
    ``cid_raw`` is the Shannon entropy of the words' frequencies, divided by n.

    Normalisation: none, as fair coins give 1.
    """
    sequence, symbol_count = relabel_by_first_appearance(apply_scan(labels, scan), alphabet)
    # words[i] is the word that starts at position i, as a number in base `symbol_count`.
    words = sequence.astype(np.uint32)
    length = 1
    while symbol_count ** (length + 1) * _MIN_SITES_PER_WORD <= len(sequence):
        words = words[:-1] * np.uint32(symbol_count) + sequence[length:]
        length += 1
    counts = np.bincount(words)
    frequencies = counts[counts > 0] / len(words)
    bits_per_site = portable_math.dot(frequencies, portable_math.log2(1 / frequencies)) / length
    return Estimate(cid=bits_per_site, cid_raw=bits_per_site)
