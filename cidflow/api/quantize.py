"""`quantize`: one name for the binning of a configuration and of a labelled stack of them."""

from typing import Any

from cidflow.core.errors import InputError
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import count_in_bins, grade_in_bins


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
