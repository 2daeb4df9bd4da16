"""The ``lz76`` estimator: Lempel and Ziv's complexity of 1976."""

from cidflow.core import correctly_rounded
from cidflow.core.typing import Array
from cidflow.measure.estimators.base import Estimate, estimate_relative_to_coins
from cidflow.measure.lz77 import count_factors
from cidflow.measure.scans import apply_scan


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """Estimate by LZ76 (Lempel and Ziv, IEEE Trans. Inf. Theory 22, 75, 1976).

    Parsing: each phrase is the longest prefix of the remainder that also starts earlier, *and* the
    next symbol; the last may lack that symbol. ``1001111011000010`` is 1|0|01|1110|1100|0010, which
    is 6 phrases. C phrases of L sites give ``cid_raw = C log2(L) / L``. This estimates the entropy,
    but is not the length of any code.

    Normalisation: division by the mean ``cid_raw`` of L fair coins.
    """
    return estimate_relative_to_coins(_code, apply_scan(labels, scan), alphabet)


def _code(sequence: Array, symbol_count: int) -> tuple[float, int]:
    """Return the bits per site and the number of phrases."""
    phrases = count_factors(sequence, symbol_count, extra_symbols=1)
    return phrases * correctly_rounded.log2(len(sequence)) / len(sequence), phrases
