"""`quantize`: one name for the binning of a configuration and of a labelled stack of them."""

from typing import Any

from cidflow.measure.quantization import count_in_bins


def quantize(positions: Any, box: Any, bins: Any, *, periodic: Any = True) -> Any:
    """Count particle centres in the bins of a grid, which `cid` can then measure.

    Parameters
    ----------
    positions
        An array (N, 2) or (N, 3), in the order x, y[, z]. Or the ``positions`` of a stored
        sweep: a DataArray with dimensions ``particle`` and ``axis``, whose others are kept.
    box
        The side of the box, or its sides, with the lower corner at 0; or a pair (low, high) for
        each axis.
    bins
        The number of bins a side, or one number for each axis.
    periodic
        Whether positions wrap into the box, for all axes or for each. Where they do not, a
        particle on the upper wall is in the last bin, and one outside is an error.

    Returns
    -------
    ``grid[iy, ix]`` or ``grid[iz, iy, ix]``; for a DataArray, a DataArray that is lazy if it is.

    Examples
    --------
    >>> quantize([[0.5, 0.5], [3.5, 0.5], [-0.5, 0.2]], box=(4, 2), bins=(4, 2)).tolist()
    [[1, 0, 0, 2], [0, 0, 0, 0]]
    """
    if {"particle", "axis"} <= set(getattr(positions, "dims", ())):
        from cidflow.analysis.stacks import quantize_stack

        return quantize_stack(positions, box, bins, periodic)
    return count_in_bins(positions, box, bins, periodic)
