"""`cid`: one name for the measurement of a lattice and of a labelled stack of them."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

from cidflow.core.errors import InputError
from cidflow.measure.estimators import check_method, estimate

if TYPE_CHECKING:
    import xarray as xr


@overload
def cid(
    x: Any, estimator: str = ..., scan: str = ..., normalize: bool = ..., *, dims: None = None
) -> float: ...
@overload
def cid(
    x: Any,
    estimator: str = ...,
    scan: str = ...,
    normalize: bool = ...,
    *,
    dims: str | Sequence[str],
) -> "xr.DataArray": ...
def cid(
    x: Any,
    estimator: str = "lz77",
    scan: str = "hilbert",
    normalize: bool = True,
    *,
    dims: str | Sequence[str] | None = None,
) -> "float | xr.DataArray":
    """The Computable Information Density of a lattice, or of each lattice in a stack.

    Parameters
    ----------
    x
        A string, bytes, list or array of 1 to 4 dimensions, with 2 to 2^30 sites. Its values are
        symbols: booleans, integers, text, or floats that are all whole numbers. Only which of
        them are equal matters.
    estimator
        The way to compress; ``"lz77"`` is the paper's, and ``"context"`` comes much closer to
        the entropy. The others are lz76, lz78, block, deflate, bzip2, lzma and zstd.
    scan
        The order in which a lattice of several dimensions is read; see `flatten`.
    normalize
        Whether to divide by the value for fair coins on as many sites, as the paper does.
        Otherwise the result is the code length in bits per site.
    dims
        For a DataArray, the dimensions of one lattice, such as ``("y", "x")``. Every other
        dimension is kept. The result is lazy if the stack is, and NaN where a whole lattice is.

    Raises
    ------
    InputError
        For fractional, NaN or masked values, and for too few or too many sites or dimensions.

    Examples
    --------
    >>> import numpy as np
    >>> coins = np.random.default_rng(0).integers(0, 2, (256, 256))
    >>> round(cid(coins), 1), round(cid("01" * 5000), 3)
    (1.0, 0.005)
    """
    check_method(estimator, scan)
    xarray = sys.modules.get("xarray")  # If it is not loaded, x is none of its objects.
    labelled = xarray is not None and isinstance(x, xarray.DataArray | xarray.Dataset)
    if dims is not None:
        if not labelled:
            raise InputError(f"dims= needs an xarray DataArray, got {type(x).__name__}")
        from cidflow.analysis.stacks import cid_of_stack

        return cid_of_stack(x, dims, estimator, scan, normalize)
    if labelled:
        from cidflow.analysis.stacks import check_single

        check_single(x)
    result = estimate(x, estimator, scan)
    return result.cid if normalize else result.cid_raw
