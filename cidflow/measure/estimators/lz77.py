"""The ``lz77`` estimator, which is the default and the definition of CID.

The factorization itself is in `cidflow.measure.lz77`.
"""

import numpy as np

from cidflow.core.typing import Array
from cidflow.measure.estimators.base import Estimate
from cidflow.measure.lz77 import count_factors, count_rows
from cidflow.measure.normalization import code_length, coin_code_length
from cidflow.measure.scans import apply_scan


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """Estimate by LZ77, as in Martiniani, Chaikin and Levine, Phys. Rev. X 9, 011031 (2019).

    Parsing: each factor is the longest prefix of the remainder that also starts earlier, or one new
    symbol. C factors of L sites give ``cid_raw = (C log2 C + 2 C log2(L / C)) / L``.

    Normalisation: division by the mean ``cid_raw`` of L fair coins, whatever the alphabet.
    """
    factors = count_factors(apply_scan(labels, scan), alphabet)
    bits_per_site = code_length(factors, labels.size)
    return Estimate(
        cid=bits_per_site / coin_code_length(labels.size), cid_raw=bits_per_site, factors=factors
    )


def estimate_each(lattices: Array, alphabet: int, scan: str, normalize: bool) -> Array:
    """Return `cid` for each lattice along the first axis, or `cid_raw` if `normalize` is false."""
    sites = lattices[0].size
    scan_order = apply_scan(np.arange(sites).reshape(lattices.shape[1:]), scan)
    sequences = np.take(lattices.reshape(-1, sites), scan_order, axis=1)
    # Many lattices have the same number of factors, so each code length is computed only once.
    counts, inverse = np.unique(count_rows(sequences, alphabet), return_inverse=True)
    bits_per_site = np.array([code_length(count, sites) for count in counts.tolist()])[inverse]
    return bits_per_site / coin_code_length(sites) if normalize else bits_per_site
