"""Numba's settings for every kernel, and the machine instructions that it does not expose."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from cidflow.core.kernel_cache import give_cache

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels index with unsigned integers in their inner loops: Numba then leaves out the test for a
# negative index. Mixing signed with unsigned gives a float, hence the casts on constants.
u64: Callable[[Any], Any] = np.uint64
i64: Callable[[Any], Any] = np.int64

MASK_WIDTH = 8


def kernel(function: _Function) -> _Function:
    """Compile on first call, release the GIL, and keep the machine code on disk if possible."""
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    give_cache(dispatcher, function)
    return dispatcher


def inline(function: _Function) -> _Function:
    """Compile into the kernels that call it. It may not allocate.

    Reference counting is off, as it would put atomic instructions into the caller's inner loop.
    """
    return numba.njit(function, forceinline=True, _nrt=False, error_model="numpy")


def _leading_zeros(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], cgutils.false_bit)

    return types.uint64(types.uint64), generate


def _multiply_high(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


def _fused_multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


def _nonzero_mask(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        vector = ir.VectorType(ir.IntType(32), MASK_WIDTH)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        flags = builder.icmp_unsigned("!=", builder.load(address, align=4), vector(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(MASK_WIDTH)), ir.IntType(64))

    return types.uint64(array, types.uint64), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, int32(0), int32(3), int32(1)])  # read, all levels, data
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate


def _pair_at(context: Any, builder: Any, array: Any, value: Any, row: Any) -> Any:
    data = context.make_array(array)(context, builder, value).data
    return builder.gep(builder.bitcast(data, ir.VectorType(ir.DoubleType(), 2).as_pointer()), [row])


def _pair_operation(name: str) -> Any:
    def typed(_: Any, out: Any, row: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            target, *sources = (
                _pair_at(context, builder, signature.args[n], *arguments[n : n + 2])
                for n in (0, 2, 4)
            )
            result = getattr(builder, name)(*(builder.load(source, align=8) for source in sources))
            builder.store(result, target, align=8)
            return context.get_dummy_value()

        return types.void(out, types.uint64, left, types.uint64, right, types.uint64), generate

    return intrinsic(typed)


add_pair, subtract_pair = _pair_operation("fadd"), _pair_operation("fsub")
"""``(out, n, a, i, b, j)`` sets row n to a[i] ± b[j] at once, for contiguous rows of two floats."""

leading_zeros: Callable[[Any], Any] = intrinsic(_leading_zeros)
"""The number of zero bits above the highest set bit of a 64-bit word."""

multiply_high: Callable[[Any, Any], Any] = intrinsic(_multiply_high)
"""The upper 64 bits of the product of two 64-bit words."""

fused_multiply_add: Callable[[float, float, float], float] = intrinsic(_fused_multiply_add)
"""``left * right + addend``, rounded once. Without FMA it is emulated, to the same bits."""

nonzero_mask: Callable[[Array, Any], Any] = intrinsic(_nonzero_mask)
"""Bit j says whether the 32-bit ``array[index + j]`` is nonzero, for j below `MASK_WIDTH`."""

prefetch: Callable[[Array, Any], None] = intrinsic(_prefetch)
"""Start loading ``array[index]`` into the cache. Any index is safe."""
