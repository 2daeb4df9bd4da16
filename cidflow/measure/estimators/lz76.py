"""Lempel and Ziv's complexity of 1976."""

from cidflow.core import correctly_rounded
from cidflow.core.jit import Array
from cidflow.measure.estimators.base import Estimate, against_coins
from cidflow.measure.lz77 import count_factors
from cidflow.measure.scans import apply_scan


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """LZ76 (IEEE Trans. Inf. Theory 22, 75, 1976).

    Parsing: each phrase is the longest prefix of the rest that also starts earlier, *and* the next
    symbol; the last may lack that symbol. ``1001111011000010`` is 1|0|01|1110|1100|0010, 6 phrases.
    C phrases of L sites give ``cid_raw = C log2(L) / L``, which is an estimate and no code length.

    Normalisation: division by the mean ``cid_raw`` of L fair coins.
    """
    return against_coins(_code, apply_scan(labels, scan), alphabet)


def _code(sequence: Array, symbols: int) -> tuple[float, int]:
    phrases = count_factors(sequence, symbols, extra=1)
    return phrases * correctly_rounded.log2(len(sequence)) / len(sequence), phrases
