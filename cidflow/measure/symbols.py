"""The edge of measurement: check what the user gave, and relabel its symbols as 0, 1, 2, ..."""

import math
import numbers
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array, kernel

MAX_SITES = 2**30
MAX_DIMENSIONS = 4

_SMALL_ALPHABET = 16  # Unused labels below this cost too little to be worth closing up.
_TABLE_SPAN = 2**16  # Up to this range of values, a table relabels faster than a sort.
_QUANTIZE = (
    "CID needs discrete symbols, so quantize first: for example x > threshold, "
    "or np.digitize(x, edges)"
)


def as_lattice(data: Any) -> Array:
    """Return `data` as an array of discrete symbols, with no value changed, or refuse it."""
    if isinstance(data, str | bytes | bytearray | list | tuple | range):
        _check_size(len(data))
    elif isinstance(shape := getattr(data, "shape", None), tuple):
        _check_size(math.prod(shape))  # before a lazy or broadcast array is realised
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


def encode(lattice: Array) -> tuple[Array, int]:
    """Relabel a checked lattice, keeping which sites are equal.

    Returns the labels as a C-ordered array of the same shape, and a bound that all are below.
    """
    if lattice.dtype.kind == "b":
        return lattice.astype(np.uint8, order="C"), 2
    if lattice.dtype.kind == "O":
        seen: dict[Any, int] = {}
        labels = [seen.setdefault(symbol, len(seen)) for symbol in lattice.flat]
        return np.array(labels, _label_type(len(seen))).reshape(lattice.shape), len(seen)
    if lattice.dtype.kind in "iuf":
        low, high = lattice.min(), lattice.max()
        if low >= 0 and high < _SMALL_ALPHABET:
            return np.require(lattice, np.uint8, ["C", "W"]), int(high) + 1
        if int(high) - int(low) < _TABLE_SPAN:
            return _encode_by_table(lattice, low, int(high) - int(low) + 1)
    symbols, ranks = np.unique(lattice, return_inverse=True)
    return ranks.astype(_label_type(len(symbols))).reshape(lattice.shape), len(symbols)


def _encode_by_table(lattice: Array, low: Any, span: int) -> tuple[Array, int]:
    if lattice.dtype.kind == "f":
        offsets = np.subtract(lattice, low, dtype=np.promote_types(lattice.dtype, np.float32))
    else:  # A signed difference may overflow; its bits, read as unsigned, are still right.
        offsets = (lattice - low).view(f"u{lattice.itemsize}")
    offsets = offsets.astype(np.uint16, order="C").ravel()
    used = _used(offsets, span)
    alphabet = int(used.sum())
    table = (np.cumsum(used) - 1).astype(_label_type(alphabet))
    return gather(table, offsets).reshape(lattice.shape), alphabet


@kernel
def _used(offsets: Array, span: int) -> Array:
    used = np.zeros(span, np.bool_)
    for offset in offsets:
        used[offset] = True
    return used


@kernel
def gather(values: Array, indices: Array) -> Array:
    """``values[indices]`` for unsigned indices in range, without NumPy's 64-bit copy of them."""
    result = np.empty(len(indices), values.dtype)
    for i in range(len(indices)):
        result[i] = values[indices[i]]
    return result


def _label_type(alphabet: int) -> type[np.unsignedinteger[Any]]:
    return np.uint8 if alphabet <= 256 else np.uint32


def _check_size(sites: int) -> None:
    if sites > MAX_SITES:
        raise InputError(
            f"{sites:,} sites is over the limit of 2^30 = {MAX_SITES:,}; measure it in parts"
        )


def as_array(data: Any) -> Array:
    if isinstance(data, str):
        return np.frombuffer(data.encode("utf-32-le", "surrogatepass"), "<U1")
    if isinstance(data, bytes | bytearray):
        return np.frombuffer(data, np.uint8)
    if _has_masked(data):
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


def _has_masked(data: Any) -> bool:
    if isinstance(data, list | tuple):
        nested = (list, tuple, np.ma.MaskedArray)
        return any(issubclass(kind, nested) for kind in set(map(type, data))) and any(
            map(_has_masked, data)
        )
    return isinstance(data, np.ma.MaskedArray) and bool(np.ma.is_masked(data))


def _check_values(lattice: Array) -> None:
    if lattice.dtype.kind == "f":
        _check_whole(lattice)
    elif lattice.dtype.kind == "O":
        for symbol in lattice.flat:
            if isinstance(symbol, float | np.floating):
                if not symbol.is_integer():
                    _check_whole(np.array([symbol]))
            elif not isinstance(symbol, numbers.Integral | np.bool_ | str | bytes):
                raise InputError(f"found {symbol!r}; symbols must be whole numbers or text")
    elif lattice.dtype.kind not in "biuUST":
        raise InputError(f"cannot measure values of type {lattice.dtype}; {_QUANTIZE}")


def _check_whole(values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            "found NaN or infinity; give those sites a symbol of their own with np.nan_to_num, "
            "or select a region that has none (a snapshot that is not computed yet is all NaN)"
        )
    fractional = values != np.rint(values)
    if fractional.any():
        example = values.flat[fractional.argmax()]
        raise InputError(f"found floats that are not whole numbers, such as {example}; {_QUANTIZE}")
