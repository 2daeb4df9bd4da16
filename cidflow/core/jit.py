"""The decorators that compile every kernel, and machine instructions that Numba does not expose.

`kernel` compiles a function that Python calls, and `inline` a helper that only kernels call. The
intrinsics at the end of the module can be called only from compiled code.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from cidflow.core.kernel_cache import give_cache
from cidflow.core.typing import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels index with unsigned integers in their inner loops: Numba then leaves out the test for a
# negative index. Mixing signed with unsigned gives a float, hence the casts on constants.
u64: Callable[[Any], Any] = np.uint64
i64: Callable[[Any], Any] = np.int64

MASK_WIDTH = 8
"""The number of elements that `nonzero_mask` tests. Eight 32-bit integers fill 256 bits."""


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call, and cache the machine code on disk if possible.

    The kernel releases the GIL. Division by zero gives an infinity or NaN, as it does in NumPy.
    """
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    give_cache(dispatcher, function)
    return dispatcher


def inline(function: _Function) -> _Function:
    """Compile `function` into the kernels that call it. The function must not allocate arrays.

    Reference counting is off, as it would put atomic instructions into the caller's inner loop.
    """
    return numba.njit(function, forceinline=True, _nrt=False, error_model="numpy")


# Each of the following functions defines an intrinsic. Numba calls it with a typing context and the
# types of the arguments. It returns the signature, and a function that generates the LLVM code.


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
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading, all_cache_levels, data_cache = int32(0), int32(3), int32(1)
        builder.call(hint, [address, for_reading, all_cache_levels, data_cache])
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate


def _pair_pointer(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    """Generate a pointer to a row of an (n, 2) array of floats, typed as a vector of two."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, ir.VectorType(ir.DoubleType(), 2).as_pointer()), [row])


def _pair_intrinsic(instruction: str) -> Any:
    """Return an intrinsic that applies a binary LLVM `instruction` to two rows of two floats."""

    def define(_: Any, out: Any, row: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # The arguments are three arrays, each followed by the index of a row.
            target, *sources = (
                _pair_pointer(context, builder, signature.args[n], arguments[n], arguments[n + 1])
                for n in (0, 2, 4)
            )
            operands = [builder.load(source, align=8) for source in sources]
            builder.store(getattr(builder, instruction)(*operands), target, align=8)
            return context.get_dummy_value()

        return types.void(out, types.uint64, left, types.uint64, right, types.uint64), generate

    return intrinsic(define)


add_pair = _pair_intrinsic("fadd")
"""``add_pair(out, n, a, i, b, j)`` sets ``out[n] = a[i] + b[j]`` with one vector instruction.

All three arrays must be contiguous, with two 64-bit floats in each row.
"""

subtract_pair = _pair_intrinsic("fsub")
"""The counterpart of `add_pair` that sets ``out[n] = a[i] - b[j]``."""

leading_zeros: Callable[[Any], Any] = intrinsic(_leading_zeros)
"""The number of zero bits above the highest set bit of a 64-bit word."""

multiply_high: Callable[[Any, Any], Any] = intrinsic(_multiply_high)
"""The upper 64 bits of the product of two 64-bit words."""

fused_multiply_add: Callable[[float, float, float], float] = intrinsic(_fused_multiply_add)
"""``left * right + addend``, rounded once. Without FMA it is emulated, to the same bits."""

nonzero_mask: Callable[[Array, Any], Any] = intrinsic(_nonzero_mask)
"""A mask whose bit j is set if 32-bit ``array[index + j]`` is nonzero, for j < `MASK_WIDTH`."""

prefetch: Callable[[Array, Any], None] = intrinsic(_prefetch)
"""Start loading ``array[index]`` into the cache. Any index is safe."""
