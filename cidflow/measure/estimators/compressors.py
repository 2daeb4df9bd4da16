"""Estimators that use general-purpose compressors: deflate, bzip2, LZMA and Zstandard."""

import bz2
import lzma
import zlib
from collections.abc import Callable

from cidflow.core.typing import Array
from cidflow.measure.estimators.base import Estimate, Estimator, estimate_relative_to_coins
from cidflow.measure.lz77.packing import pack
from cidflow.measure.scans import apply_scan

_DOCSTRING = """Estimate by compression with {method}.

Parsing: the compressor's own, of the scanned symbols packed into 1, 2, 4, 8, 16 or 32 bits each,
the fewest that hold them. ``cid_raw`` is the size of its output in bits, divided by the number of
sites. The size includes some bytes of headers, and may change with the version of the library.

Normalisation: division by the mean ``cid_raw`` of as many fair coins.
"""


def _make_estimator(compress: Callable[[bytes], bytes], method: str) -> Estimator:
    """Build an estimator from a compression function, which `method` names for its docstring."""

    def code(sequence: Array, symbol_count: int) -> tuple[float, None]:
        words, bits = pack(sequence, symbol_count)
        byte_count = (len(sequence) * bits + 7) // 8
        data = words.astype(">u8").tobytes()[:byte_count]
        return 8 * len(compress(data)) / len(sequence), None

    def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
        return estimate_relative_to_coins(code, apply_scan(labels, scan), alphabet)

    estimate.__doc__ = _DOCSTRING.format(method=method)
    return estimate


def _compress_deflate(data: bytes) -> bytes:
    return zlib.compress(data, 9, wbits=-15)


def _compress_bzip2(data: bytes) -> bytes:
    return bz2.compress(data, 9)


def _compress_lzma(data: bytes) -> bytes:
    return lzma.compress(data, lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, "pb": 0}])


def _compress_zstd(data: bytes) -> bytes:
    from numcodecs import Zstd

    return Zstd(19).encode(data)


deflate = _make_estimator(_compress_deflate, "raw deflate at level 9")
bzip2 = _make_estimator(_compress_bzip2, "bzip2 at level 9")
xz = _make_estimator(_compress_lzma, "raw LZMA2 at preset 6")
zstd = _make_estimator(_compress_zstd, "Zstandard at level 19")
