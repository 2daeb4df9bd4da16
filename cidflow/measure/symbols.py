"""Validation of the user's lattice, and relabelling of its symbols as 0, 1, 2, ...

Every measurement starts here. `as_lattice` checks the input once, and `encode` turns it into the
small unsigned labels that the kernels take. Neither changes which sites are equal.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cidflow.core.errors import InputError
from cidflow.core.jit import kernel
from cidflow.core.typing import Array

LatticeLike: TypeAlias = ArrayLike | bytearray | Sequence[object]
"""A string, bytes, a nested list or an array of symbols."""

MAX_SITES = 2**30
MAX_DIMENSIONS = 4

# Values from 0 to below this serve as their own labels. The unused labels among so few cost less
# than it would to close the gaps.
_SMALL_ALPHABET = 16
# Values that span fewer integers than this are relabelled by a table, which is faster than a sort.
_MAX_TABLE_SPAN = 2**16

_QUANTIZE_ADVICE = (
    "CID needs discrete symbols, so quantize first: for example x > threshold, "
    "or np.digitize(x, edges)"
)


def as_lattice(data: Any) -> Array:
    """Return `data` as an array of discrete symbols, with no value changed.

    Raises InputError for too few or too many sites or dimensions, and for values that are not
    whole numbers or text.
    """
    # The size is checked first, before a lazy or broadcast array is loaded into memory.
    shape = getattr(data, "shape", None)
    if isinstance(data, str | bytes | bytearray | list | tuple | range):
        _check_size(len(data))
    elif isinstance(shape, tuple):
        _check_size(math.prod(shape))

    lattice = as_array(data)
    if lattice.ndim == 0:
        raise InputError(
            f"expected a string, bytes, list or array of at least 2 sites, "
            f"got a single {type(data).__name__}"
        )
    if lattice.ndim > MAX_DIMENSIONS:
        raise InputError(
            f"the array has {lattice.ndim} dimensions, and a lattice may have 1 to "
            f"{MAX_DIMENSIONS}; for a stack of lattices, pass a DataArray and name them in dims="
        )
    if lattice.size < 2:
        raise InputError(f"CID needs at least 2 sites, got {lattice.size}; pass a whole lattice")
    _check_size(lattice.size)
    _check_values(lattice)
    return lattice


def as_array(data: Any) -> Array:
    """Convert `data` to an array without merging distinct symbols.

    A string gives one element for each character, and bytes one for each byte. Masked values and
    rows of unequal length raise InputError.
    """
    if isinstance(data, str):
        return np.frombuffer(data.encode("utf-32-le", "surrogatepass"), "<U1")
    if isinstance(data, bytes | bytearray):
        return np.frombuffer(data, np.uint8)
    if _has_masked_values(data):
        raise InputError(
            "the array has masked values; give them a symbol of their own with "
            "x.filled(value), or select a region that has none"
        )
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError("the rows differ in length; a lattice must be rectangular") from error
    if isinstance(data, list | tuple) and array.dtype.kind in "fUS":
        # NumPy would merge 1 with "1", and 2**63 with 2**63 + 1 if -1 is among them.
        return np.array(data, dtype=object)
    return array


def encode(lattice: Array) -> tuple[Array, int]:
    """Replace the symbols of a validated lattice by labels, keeping which sites are equal.

    Returns
    -------
    labels
        A C-ordered array of the same shape, of type uint8 or uint32. It may be `lattice` itself.
    alphabet
        A number that exceeds every label.
    """
    if lattice.dtype.kind == "b":
        return lattice.astype(np.uint8, order="C"), 2
    if lattice.dtype.kind == "O":
        label_of: dict[Any, int] = {}
        labels = [label_of.setdefault(symbol, len(label_of)) for symbol in lattice.flat]
        alphabet = len(label_of)
        return np.array(labels, _label_dtype(alphabet)).reshape(lattice.shape), alphabet
    if lattice.dtype.kind in "iuf":
        low, high = lattice.min(), lattice.max()
        if low >= 0 and high < _SMALL_ALPHABET:
            return np.require(lattice, np.uint8, ["C", "W"]), int(high) + 1
        if int(high) - int(low) < _MAX_TABLE_SPAN:
            return _encode_by_table(lattice, low, span=int(high) - int(low) + 1)
    symbols, ranks = np.unique(lattice, return_inverse=True)
    return ranks.astype(_label_dtype(len(symbols))).reshape(lattice.shape), len(symbols)


@kernel
def gather(values: Array, indices: Array) -> Array:
    """Return ``values[indices]``, without the 64-bit copy of the indices that NumPy would make.

    The indices must be unsigned and in range.
    """
    result = np.empty(len(indices), values.dtype)
    for i in range(len(indices)):
        result[i] = values[indices[i]]
    return result


def _encode_by_table(lattice: Array, low: Any, span: int) -> tuple[Array, int]:
    """Encode a lattice whose values are among the `span` integers that start at `low`."""
    if lattice.dtype.kind == "f":
        offsets = np.subtract(lattice, low, dtype=np.promote_types(lattice.dtype, np.float32))
    else:  # A signed difference may overflow; its bits, read as unsigned, are still right.
        offsets = (lattice - low).view(f"u{lattice.itemsize}")
    offsets = offsets.astype(np.uint16, order="C").ravel()
    present = _mark_present(offsets, span)
    alphabet = int(present.sum())
    label_of_offset = (np.cumsum(present) - 1).astype(_label_dtype(alphabet))
    return gather(label_of_offset, offsets).reshape(lattice.shape), alphabet


@kernel
def _mark_present(offsets: Array, span: int) -> Array:
    """Return, for each integer below `span`, whether it occurs in `offsets`."""
    present = np.zeros(span, np.bool_)
    for offset in offsets:
        present[offset] = True
    return present


def _label_dtype(alphabet: int) -> type[np.unsignedinteger[Any]]:
    return np.uint8 if alphabet <= 256 else np.uint32


def _has_masked_values(data: Any) -> bool:
    """Return whether an array, or any array in a nested list, has a masked value."""
    if isinstance(data, list | tuple):
        # Looking at the types first spares a long flat list one Python call for each element.
        containers = (list, tuple, np.ma.MaskedArray)
        is_nested = any(issubclass(kind, containers) for kind in set(map(type, data)))
        return is_nested and any(map(_has_masked_values, data))
    return isinstance(data, np.ma.MaskedArray) and bool(np.ma.is_masked(data))


def _check_size(sites: int) -> None:
    if sites > MAX_SITES:
        raise InputError(
            f"{sites:,} sites is over the limit of 2^30 = {MAX_SITES:,}; measure it in parts"
        )


def _check_values(lattice: Array) -> None:
    """Raise InputError unless every value is a boolean, a whole number or text."""
    if lattice.dtype.kind == "f":
        _check_whole_numbers(lattice)
    elif lattice.dtype.kind == "O":
        for symbol in lattice.flat:
            if isinstance(symbol, float | np.floating):
                if not symbol.is_integer():
                    _check_whole_numbers(np.array([symbol]))
            elif not isinstance(symbol, numbers.Integral | np.bool_ | str | bytes):
                raise InputError(f"found {symbol!r}; symbols must be whole numbers or text")
    elif lattice.dtype.kind not in "biuUST":
        raise InputError(f"cannot measure values of type {lattice.dtype}; {_QUANTIZE_ADVICE}")


def _check_whole_numbers(values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            "found NaN or infinity; give those sites a symbol of their own with np.nan_to_num, "
            "or select a region that has none (a snapshot that is not computed yet is all NaN)"
        )
    fractional = values != np.rint(values)
    if fractional.any():
        example = values.flat[fractional.argmax()]
        raise InputError(
            f"found floats that are not whole numbers, such as {example}; {_QUANTIZE_ADVICE}"
        )
