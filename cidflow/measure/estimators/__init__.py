"""The registry of estimators, and the functions that apply one to a lattice or to a stack.

To add an estimator, write a function of the type `Estimator` in a new file of this folder, and list
it in `ESTIMATORS`. Its docstring describes its "Parsing" and its "Normalisation".
"""

import math
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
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

# LZ77 measures lattices of up to this many sites in batches, to spare the overhead of each call.
_MAX_BATCHED_LATTICE_SITES = 2**14
# The number of sites in all the lattices of one batch.
_SITES_PER_BATCH = 2**19


def check_method(estimator: str, scan: str) -> None:
    """Raise InputError unless `estimator` and `scan` are known names."""
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        raise InputError(unknown_name_message("estimator", estimator, ESTIMATORS))
    check_scan(scan)


def estimate(data: Any, estimator: str = "lz77", scan: str = "hilbert") -> Estimate:
    """Validate, relabel and measure one lattice."""
    check_method(estimator, scan)
    labels, alphabet = encode(as_lattice(data))
    return ESTIMATORS[estimator](labels, alphabet, scan)


def estimate_each(stack: Array, ndim: int, estimator: str, scan: str, normalize: bool) -> Array:
    """Measure each lattice of a stack whose last `ndim` axes are those of one lattice.

    Returns an array over the other axes, of `cid` if `normalize` is true and of `cid_raw` if not.
    A lattice that is all NaN gives NaN.
    """
    stack_shape = stack.shape[:-ndim]
    sites = math.prod(stack.shape[-ndim:])
    is_batched = (
        estimator == "lz77"
        and 2 <= sites <= _MAX_BATCHED_LATTICE_SITES
        and stack.dtype.kind in "biuf"
    )
    batch_size = _SITES_PER_BATCH // sites if is_batched else 1

    values = np.full(math.prod(stack_shape), np.nan)
    for start in range(0, len(values), batch_size):
        indices = np.arange(start, min(start + batch_size, len(values)))
        batch = stack[np.unravel_index(indices, stack_shape)] if stack_shape else stack[None]
        if batch.dtype.kind == "f":
            is_missing = np.isnan(batch.reshape(len(batch), -1)).all(axis=1)
            if is_missing.any():
                batch, indices = batch[~is_missing], indices[~is_missing]
        if not len(batch):
            continue
        if is_batched:
            labels, alphabet = encode(as_lattice(batch.ravel()))
            lattices = labels.reshape(batch.shape)
            values[indices] = lz77.estimate_each(lattices, alphabet, scan, normalize)
        else:
            result = estimate(batch[0], estimator, scan)
            values[indices] = result.cid if normalize else result.cid_raw
    return values.reshape(stack_shape)
