"""The estimators by name. A new one is a file in this folder and a line in `ESTIMATORS`."""

from typing import Any

from cidflow.core.errors import InputError, unknown
from cidflow.measure.estimators import block, compressors, context, entropy, lz76, lz77, lz78
from cidflow.measure.estimators.base import Estimate as Estimate
from cidflow.measure.estimators.base import Estimator
from cidflow.measure.scans import check_scan
from cidflow.measure.symbols import as_lattice, encode

ESTIMATORS: dict[str, Estimator] = {
    "lz77": lz77.estimate,
    "context": context.estimate,
    "entropy": entropy.estimate,
    "lz76": lz76.estimate,
    "lz78": lz78.estimate,
    "block": block.estimate,
    "deflate": compressors.deflate,
    "bzip2": compressors.bzip2,
    "lzma": compressors.xz,
    "zstd": compressors.zstd,
}


def check_method(estimator: str, scan: str) -> None:
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        raise InputError(unknown("estimator", estimator, ESTIMATORS))
    check_scan(scan)


def estimate(data: Any, estimator: str = "lz77", scan: str = "hilbert") -> Estimate:
    """Check, relabel and measure one lattice."""
    check_method(estimator, scan)
    return ESTIMATORS[estimator](*encode(as_lattice(data)), scan)
