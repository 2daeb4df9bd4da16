"""`cid`: one name for the measurement of a lattice and of a labelled stack of them.

`entropy`: the entropy of a lattice, or of each in a stack, and whether to rely on it.

`quantize`: one name for the binning of a configuration and of a labelled stack of them.
"""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

from cidflow.core.errors import InputError
from cidflow.measure.estimators import check_method, estimate
from cidflow.measure.estimators.entropy import EstimateWithError
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import count_in_bins, grade_in_bins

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


class Entropy(NamedTuple):
    """In bits a site."""

    value: float
    error: float
    reliable: bool


def entropy(x: Any, *, dims: str | Sequence[str] | None = None) -> Any:
    """The entropy per site of the process that a lattice is a sample of.

    Each site is predicted from the sites before it: from their symbols, from which of them are
    equal, and from its position in any period that the lattice shows. The value is the code length
    of those predictions, once they have been learnt on other parts of the lattice. So it is an
    upper estimate, and order that none of these can see makes it too high.

    Parameters
    ----------
    x
        A lattice, as for `cid`, with up to 4096 symbols. Or a stack, as from `open_snapshots`.
    dims
        For a stack, the dimensions of one lattice; by default those that are not a sweep's.

    Returns
    -------
    For a lattice, a named tuple; for a stack, a Dataset that is lazy if the stack is. It has:

    ``value``
        In bits a site.
    ``error``
        It joins the scatter between regions, and what more data and wider contexts seem likely to
        take off.
    ``reliable``
        Whether that is under 1.5% of the value. If not, use a larger lattice or fewer symbols.

    Examples
    --------
    >>> import numpy as np
    >>> h = entropy(np.random.default_rng(0).integers(4, size=(256, 256)))
    >>> round(h.value, 2), h.reliable
    (2.0, True)
    """
    xarray = sys.modules.get("xarray")  # If it is not loaded, x is none of its objects.
    if dims is not None or (xarray and isinstance(x, xarray.DataArray | xarray.Dataset)):
        from cidflow.analysis.stacks import entropy_of_stack

        return entropy_of_stack(x, dims)
    found = estimate(x, "entropy")
    assert isinstance(found, EstimateWithError)
    return Entropy(found.cid, found.error, found.reliable)


def quantize(
    positions: Any,
    box: Any,
    bins: Any,
    *,
    periodic: Any = True,
    values: Any = None,
    sectors: int | None = None,
    levels: int | None = None,
    limits: tuple[float, float] | None = None,
) -> Any:
    """Put particles onto a grid, which `cid` can then measure: their numbers, or their `values`.

    A bin includes its lower edge. Coordinates that form a lattice are binned exactly, even if they
    were rounded to single precision or printed with six digits.

    Parameters
    ----------
    positions
        An array (N, 2) or (N, 3), in the order x, y[, z]. Or the ``positions`` of a stored
        sweep: a DataArray with dimensions ``particle`` and ``axis``, whose others are kept.
    box
        The side of the box, or its sides, with the lower corner at 0; or a pair (low, high) for
        each axis. For a stack whose box varies, its variable ``box``.
    bins
        The number of bins a side, or one number for each axis.
    periodic
        Whether positions wrap into the box, for all axes or for each. Where they do not, a
        particle on the upper wall is in the last bin, and one outside is an error.
    values
        One for each particle. An empty bin is then 0, and the others have symbols from 1.
    sectors
        The values are angles in radians, or vectors. A bin's symbol is the sector of their mean
        direction in the plane of x and y, of so many; the first is centred on the x axis.
    levels
        A bin's symbol is the level of its mean value, of so many equal ones.
    limits
        The ends of the levels, beyond which a value counts in the outermost. By default they are
        the least and the greatest value; give them to compare snapshots. For sectors, the ends of
        one turn: (0, 360) for degrees, or (0, π) for rods that have no head.

    Returns
    -------
    ``grid[iy, ix]`` or ``grid[iz, iy, ix]``; for a DataArray, a DataArray that is lazy if it is.

    Examples
    --------
    >>> points = [[0.5, 0.5], [3.5, 0.5], [-0.5, 0.2]]
    >>> quantize(points, box=(4, 2), bins=(4, 2)).tolist()
    [[1, 0, 0, 2], [0, 0, 0, 0]]
    >>> quantize(points, (4, 2), (4, 2), values=[0.1, 3.0, -3.0], sectors=4).tolist()
    [[1, 0, 0, 3], [0, 0, 0, 0]]
    """
    grading = None
    if values is not None:
        grading = Grading.checked(sectors, levels, limits)
    elif any(option is not None for option in (sectors, levels, limits)):
        raise InputError("sectors and levels need the particles' values, as in values=headings")
    if {"particle", "axis"} <= set(getattr(positions, "dims", ())):
        from cidflow.analysis.stacks import quantize_stack

        return quantize_stack(positions, box, bins, periodic, values, grading)
    if grading is None:
        return count_in_bins(positions, box, bins, periodic)
    return grade_in_bins(positions, values, grading, box, bins, periodic)
