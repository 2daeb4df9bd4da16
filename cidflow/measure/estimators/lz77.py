"""The paper's estimator."""

import numpy as np

from cidflow.core.jit import Array
from cidflow.measure.estimators.base import Estimate
from cidflow.measure.lz77 import count_factors, count_rows
from cidflow.measure.normalization import code_length, coin_code_length
from cidflow.measure.scans import apply_scan


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """LZ77 as in Martiniani, Chaikin and Levine, Phys. Rev. X 9, 011031 (2019).

    Parsing: each factor is the longest prefix of the rest that also starts earlier, or one new
    symbol. C factors of L sites give ``cid_raw = (C log2 C + 2 C log2(L / C)) / L``.

    Normalisation: division by the mean ``cid_raw`` of L fair coins, whatever the alphabet.
    """
    factors = count_factors(apply_scan(labels, scan), alphabet)
    raw = code_length(factors, labels.size)
    return Estimate(raw / coin_code_length(labels.size), raw, factors)


def estimate_each(lattices: Array, alphabet: int, scan: str, normalize: bool) -> Array:
    """The `cid` or the `cid_raw` of each lattice along the first axis."""
    sites = lattices[0].size
    order = apply_scan(np.arange(sites).reshape(lattices.shape[1:]), scan)
    rows = np.take(lattices.reshape(-1, sites), order, axis=1)
    counts, inverse = np.unique(count_rows(rows, alphabet), return_inverse=True)
    raw = np.array([code_length(count, sites) for count in counts.tolist()])[inverse]
    return raw / coin_code_length(sites) if normalize else raw
