"""The estimators by name. A new one is a file in this folder and a line in `ESTIMATORS`."""

import math
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.measure.estimators import block, compressors, context, entropy, lz76, lz77, lz78
from cidflow.measure.estimators.base import Estimate as Estimate
from cidflow.measure.estimators.base import Estimator
from cidflow.measure.scans import check_scan
from cidflow.measure.symbols import as_lattice, encode

_SMALL_SITES, _BATCH_SITES = 2**14, 2**19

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
        raise InputError(unknown_name_message("estimator", estimator, ESTIMATORS))
    check_scan(scan)


def estimate(data: Any, estimator: str = "lz77", scan: str = "hilbert") -> Estimate:
    """Check, relabel and measure one lattice."""
    check_method(estimator, scan)
    return ESTIMATORS[estimator](*encode(as_lattice(data)), scan)


def estimate_each(stack: Array, ndim: int, estimator: str, scan: str, normalize: bool) -> Array:
    """The `cid` or the `cid_raw` of each lattice in the last `ndim` axes; NaN if it is all NaN."""
    lead, sites = stack.shape[:-ndim], math.prod(stack.shape[-ndim:])
    together = estimator == "lz77" and 2 <= sites <= _SMALL_SITES and stack.dtype.kind in "biuf"
    values, step = np.full(math.prod(lead), np.nan), _BATCH_SITES // sites if together else 1
    for start in range(0, len(values), step):
        places = np.arange(start, min(start + step, len(values)))
        some = stack[np.unravel_index(places, lead)] if lead else stack[None]
        if (
            some.dtype.kind == "f"
            and (blank := np.isnan(some.reshape(len(some), -1)).all(axis=1)).any()
        ):
            some, places = some[~blank], places[~blank]
        if together and len(some):
            labels, alphabet = encode(as_lattice(some.ravel()))
            values[places] = lz77.estimate_each(
                labels.reshape(some.shape), alphabet, scan, normalize
            )
        elif len(some):
            found = estimate(some[0], estimator, scan)
            values[places] = found.cid if normalize else found.cid_raw
    return values.reshape(lead)
