"""`entropy`: the entropy of a lattice, or of each in a stack, and whether to rely on it."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from cidflow.measure.estimators import estimate
from cidflow.measure.estimators.entropy import Judged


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
    assert isinstance(found, Judged)
    return Entropy(found.cid, found.error, found.reliable)
