"""The paper's estimator."""

from cidflow.core.jit import Array
from cidflow.measure.estimators.base import Estimate
from cidflow.measure.lz77 import count_factors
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
