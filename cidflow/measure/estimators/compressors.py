"""Everyday compressors.

Parsing: the compressor's own, of the scanned symbols packed into 1, 2, 4, 8, 16 or 32 bits each,
the fewest that hold them. ``cid_raw`` is the size of its output in bits, over the sites. The size
includes some bytes of headers, and may change with the version of the library.

Normalisation: division by the mean ``cid_raw`` of as many fair coins.
"""

import bz2
import lzma
import zlib
from collections.abc import Callable

from cidflow.core.jit import Array
from cidflow.measure.estimators.base import Estimate, Estimator, against_coins
from cidflow.measure.lz77.packing import pack
from cidflow.measure.scans import apply_scan


def _estimator(compress: Callable[[bytes], bytes], settings: str) -> Estimator:
    def code(sequence: Array, symbols: int) -> tuple[float, None]:
        words, bits = pack(sequence, symbols)
        data = words.astype(">u8").tobytes()[: -(-len(sequence) * bits // 8)]
        return 8 * len(compress(data)) / len(sequence), None

    def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
        return against_coins(code, apply_scan(labels, scan), alphabet)

    estimate.__doc__ = f"{settings}, one of the {(__doc__ or '').replace('Everyday', 'everyday')}"
    return estimate


def _zstd(data: bytes) -> bytes:
    from numcodecs import Zstd

    return Zstd(19).encode(data)


deflate = _estimator(lambda data: zlib.compress(data, 9, wbits=-15), "Raw deflate at level 9")
bzip2 = _estimator(lambda data: bz2.compress(data, 9), "bzip2 at level 9")
xz = _estimator(
    lambda data: lzma.compress(data, lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, "pb": 0}]),
    "Raw LZMA2 at preset 6",
)
zstd = _estimator(_zstd, "Zstandard at level 19")
