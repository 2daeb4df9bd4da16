"""The public functions that measure arrays in memory: `cid`, `entropy` and `quantize`.

Each takes either one snapshot, which it passes to `cidflow.measure`, or a labelled stack of
snapshots, which it passes to `cidflow.analysis.stacks`. That module is imported only when it is
needed, so measuring a plain array does not load xarray.
"""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeGuard, cast, overload

from numpy.typing import ArrayLike

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.estimators import check_method, estimate
from cidflow.measure.estimators.entropy import EstimateWithError
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import count_in_bins, grade_in_bins
from cidflow.measure.symbols import LatticeLike

if TYPE_CHECKING:
    import xarray as xr


@overload
def cid(
    x: LatticeLike,
    estimator: str = ...,
    scan: str = ...,
    normalize: bool = ...,
    *,
    dims: None = None,
) -> float: ...
@overload
def cid(
    x: "xr.DataArray | xr.Dataset",
    estimator: str = ...,
    scan: str = ...,
    normalize: bool = ...,
    *,
    dims: str | Sequence[str],
) -> "xr.DataArray": ...
def cid(
    x: "LatticeLike | xr.DataArray | xr.Dataset",
    estimator: str = "lz77",
    scan: str = "hilbert",
    normalize: bool = True,
    *,
    dims: str | Sequence[str] | None = None,
) -> "float | xr.DataArray":
    """Compute the Computable Information Density of a lattice, or of each lattice in a stack.

    CID is the length of a losslessly compressed lattice, per site. It is near 1 for fair coins and
    near 0 for a crystal, so it measures order without the need for an order parameter.

    Parameters
    ----------
    x : array_like, str, bytes, xarray.DataArray or xarray.Dataset
        A lattice of 1 to 4 dimensions and 2 to 2^30 sites, or with `dims` a stack of them. Its
        values are symbols: booleans, integers, text, or floats that are all whole numbers. Only
        which of them are equal matters. Of a Dataset, the variable ``grid`` is measured.
    estimator : str, default "lz77"
        The way to compress. ``"lz77"`` is that of Martiniani et al. ``"context"`` comes much closer
        to the entropy, and ``"entropy"`` gives the value of `entropy`. The others are ``"lz76"``,
        ``"lz78"``, ``"block"``, ``"deflate"``, ``"bzip2"``, ``"lzma"`` and ``"zstd"``.
    scan : {"hilbert", "raster"}, default "hilbert"
        The order in which a lattice of several dimensions is read; see `flatten`. It has no effect
        on the estimators ``"context"`` and ``"entropy"``.
    normalize : bool, default True
        Whether to divide by the value for as many fair coins. If False, the result is the code
        length in bits per site. The estimators ``"context"``, ``"entropy"`` and ``"block"`` give
        bits per site in either case.
    dims : str or sequence of str, optional
        For a stack, the dimensions of one lattice, such as ``("y", "x")``. Every other dimension
        is kept. By default `x` is a single lattice.

    Returns
    -------
    float or xarray.DataArray
        The CID of the lattice. With `dims`, a DataArray over the other dimensions, which is lazy if
        the stack is, and NaN where a whole lattice is NaN.

    Raises
    ------
    InputError
        For fractional, NaN or masked values, for too few or too many sites or dimensions, for an
        unknown estimator or scan, and for a sweep's stack without `dims`.

    See Also
    --------
    entropy : Estimate the entropy per site, with an error.
    quantize : Turn the positions of particles into a lattice.
    factorize : Return the LZ77 factors themselves.

    Notes
    -----
    With the default estimator, a scan of L sites that has C factors gives::

        cid_raw = (C log2 C + 2 C log2(L / C)) / L      bits per site
        cid     = cid_raw / <cid_raw of L fair coins>

    The coins are binary whatever the alphabet, so a lattice with more than two symbols can exceed
    1. CID approaches the entropy per site only as log log L / log L, so compare values only at one
    size and scan.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, "Quantifying Hidden Order out of Equilibrium",
    Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import numpy as np
    >>> import cidflow
    >>> coins = np.random.default_rng(0).integers(0, 2, (256, 256))
    >>> round(cidflow.cid(coins), 1)
    1.0
    >>> round(cidflow.cid("01" * 5000), 3)
    0.005

    A stack gives a value for each lattice.

    >>> import xarray as xr
    >>> stack = xr.DataArray([coins, np.zeros_like(coins)], dims=("time", "y", "x"))
    >>> cidflow.cid(stack, dims=("y", "x")).round(1).values.tolist()
    [1.0, 0.0]
    """
    check_method(estimator, scan)
    if dims is not None:
        if not _is_xarray(x):
            raise InputError(f"dims= needs an xarray DataArray, got {type(x).__name__}")
        from cidflow.analysis.stacks import cid_of_stack

        return cid_of_stack(x, dims, estimator, scan, normalize)
    if _is_xarray(x):
        from cidflow.analysis.stacks import check_single_lattice

        check_single_lattice(x)
    result = estimate(x, estimator, scan)
    return result.cid if normalize else result.cid_raw


class Entropy(NamedTuple):
    """The entropy per site of one lattice, as `entropy` returns it.

    Attributes
    ----------
    value : float
        The entropy, in bits per site.
    error : float
        The estimated error of the value, in bits per site.
    reliable : bool
        Whether the error is under 1.5% of the value, or under 0.002 bits.
    """

    value: float
    error: float
    reliable: bool


def entropy(
    x: "LatticeLike | xr.DataArray | xr.Dataset", *, dims: str | Sequence[str] | None = None
) -> "Entropy | xr.Dataset":
    """Estimate the entropy per site of the process of which a lattice is a sample.

    Each site is predicted from the sites before it: from their symbols, from which of them are
    equal, and from its position in any period that the lattice shows. The value is the code length
    of those predictions, once they have been learnt on other parts of the lattice. So it is an
    upper estimate, and order that none of these contexts can see makes it too high.

    Parameters
    ----------
    x : array_like, str, bytes, xarray.DataArray or xarray.Dataset
        A lattice, as for `cid`, with up to 4096 distinct symbols. Or a stack of lattices, such as
        `open_snapshots` returns.
    dims : str or sequence of str, optional
        For a stack, the dimensions of one lattice. By default they are all the dimensions that do
        not belong to a sweep.

    Returns
    -------
    Entropy or xarray.Dataset
        A named tuple; or if `x` is an xarray object or `dims` is given, a Dataset that is lazy if
        `x` is. Both have three members. ``value`` is the entropy in bits per site. ``error``, in
        the same unit, combines the scatter between regions with what more data and wider contexts
        seem likely to take off. ``reliable`` says whether the error is under 1.5% of the value, or
        under 0.002 bits; if it is not, use a larger lattice or fewer symbols.

    Raises
    ------
    InputError
        If `x` is not an input that `cid` takes, or has too many distinct symbols.

    See Also
    --------
    cid : Rank states by their order, much faster, but with a bias.

    Notes
    -----
    The value is the mean over the sites of::

        -log2 p(the site's symbol | the sites before it in raster order)

    where the model p has learnt one half of the lattice before it scores the other. Sites next to
    an edge are not scored.

    Examples
    --------
    Four equally likely symbols have an entropy of two bits.

    >>> import numpy as np
    >>> import cidflow
    >>> result = cidflow.entropy(np.random.default_rng(0).integers(4, size=(128, 128)))
    >>> round(result.value, 1), result.reliable
    (2.0, True)
    """
    if dims is not None or _is_xarray(x):
        from cidflow.analysis.stacks import entropy_of_stack

        return entropy_of_stack(cast("xr.DataArray | xr.Dataset | Array", x), dims)
    result = estimate(x, "entropy")
    assert isinstance(result, EstimateWithError)
    return Entropy(value=result.cid, error=result.error, reliable=result.reliable)


def quantize(
    positions: "ArrayLike | xr.DataArray",
    box: "ArrayLike | xr.DataArray",
    bins: int | Sequence[int] | Array,
    *,
    periodic: bool | Sequence[bool] | Array = True,
    values: "ArrayLike | xr.DataArray | None" = None,
    sectors: int | None = None,
    levels: int | None = None,
    limits: tuple[float, float] | None = None,
) -> "Array | xr.DataArray":
    """Bin particles into a grid of their counts or their values, which `cid` can then measure.

    Along each axis, a particle at x is in the bin ``floor(bins * (x - low) / (high - low))``, so a
    bin includes its lower edge. Coordinates that form a lattice are binned exactly, even if they
    were rounded to single precision or printed with six digits.

    Parameters
    ----------
    positions : array_like or xarray.DataArray
        The centres of the particles, of shape (N, 2) or (N, 3), in the order x, y[, z]. Or the
        ``positions`` of a stored sweep: a DataArray with the dimensions ``particle`` and ``axis``,
        whose other dimensions are kept.
    box : float, array_like or xarray.DataArray
        The side of the box, or a side for each axis, with the lower corner at 0; or a pair
        (low, high) for each axis. It has the length unit of `positions`. For a stack whose box
        varies, pass its variable ``box``.
    bins : int or sequence of int
        The number of bins along every axis, or along each of x, y[, z].
    periodic : bool or sequence of bool, default True
        Whether positions wrap into the box, for all axes or for each. Where they do not, a
        particle on the upper wall is in the last bin, and one outside is an error.
    values : array_like or xarray.DataArray, optional
        A value for each particle, to be shown in place of the counts. An empty bin is then 0, and
        the others have symbols from 1. It needs either `sectors` or `levels`.
    sectors : int, optional
        The number of equal sectors of a turn, for values that are angles in radians, or vectors. A
        bin's symbol is the sector of their mean direction in the plane of x and y. The first
        sector is centred on the x axis.
    levels : int, optional
        The number of equal levels, for any other values. A bin's symbol is the level of its mean.
    limits : (float, float), optional
        The ends of the levels, in the unit of `values`; a value beyond them counts in the outermost
        level. By default they are the least and the greatest value, so give them to compare
        snapshots. For sectors, they are the ends of one turn: (0, 360) for degrees, or (0, π) for
        rods that have no head.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        Whole numbers, indexed as ``grid[iy, ix]`` or ``grid[iz, iy, ix]``, with bin 0 at the lower
        corner of the box. A stack gives a DataArray, which is lazy if the stack is.

    Raises
    ------
    InputError
        If an argument has the wrong shape or is not finite, if a particle lies beyond a wall, or if
        `values` is not given together with exactly one of `sectors` and `levels`.

    See Also
    --------
    cid : Measure the grid. The result depends on the bins, so compare at one bin size.

    Examples
    --------
    The third particle wraps round the box, into the bin of the second.

    >>> import cidflow
    >>> points = [[0.5, 0.5], [3.5, 0.5], [-0.5, 0.2]]
    >>> cidflow.quantize(points, box=(4, 2), bins=(4, 2)).tolist()
    [[1, 0, 0, 2], [0, 0, 0, 0]]

    With headings, each occupied bin shows one of four directions.

    >>> headings = [0.1, 3.0, -3.0]
    >>> cidflow.quantize(points, box=(4, 2), bins=(4, 2), values=headings, sectors=4).tolist()
    [[1, 0, 0, 3], [0, 0, 0, 0]]
    """
    grading = None
    if values is not None:
        grading = Grading.checked(sectors, levels, limits)
    elif any(option is not None for option in (sectors, levels, limits)):
        raise InputError("sectors and levels need the particles' values, as in values=headings")
    if _is_stack_of_positions(positions):
        from cidflow.analysis.stacks import quantize_stack

        return quantize_stack(positions, box, bins, periodic, values, grading)
    if grading is None:
        return count_in_bins(positions, box, bins, periodic)
    return grade_in_bins(positions, values, grading, box, bins, periodic)


def _is_xarray(data: object) -> "TypeGuard[xr.DataArray | xr.Dataset]":
    """Return whether `data` is a DataArray or a Dataset, without importing xarray."""
    xarray = sys.modules.get("xarray")  # If it is not loaded, none of its objects exists.
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def _is_stack_of_positions(positions: object) -> "TypeGuard[xr.DataArray]":
    return {"particle", "axis"} <= set(getattr(positions, "dims", ()))
