"""The deterministic sequences of the paper's supplement. Each function returns `length` symbols."""

import numbers

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array, kernel

__all__ = [
    "baum_sweet",
    "dragon",
    "ehrenfeucht_mycielski",
    "fibonacci_word",
    "periodic",
    "pi_digits",
    "rudin_shapiro",
    "thue_morse",
]

_MAX_LENGTH = 2**26


def periodic(length: int, unit: str = "10") -> Array:
    """The digits of `unit`, over and over.

    >>> periodic(5).tolist()
    [1, 0, 1, 0, 1]
    """
    if not (isinstance(unit, str) and unit.isascii() and unit.isdigit()):
        raise InputError(f'the unit must be a string of digits such as "10", got {unit!r}')
    return np.tile(_digits(unit), _checked(length) // len(unit) + 1)[:length]


def fibonacci_word(length: int) -> Array:
    """The fixed point of 0 → 01, 1 → 0."""
    shorter, word = _digits("0"), _digits("01")
    while len(word) < _checked(length):
        shorter, word = word, np.concatenate([word, shorter])
    return word[:length]


def thue_morse(length: int) -> Array:
    """The parity of the ones in the binary digits of n = 0, 1, ..."""
    return np.bitwise_count(_counting(length)) & 1


def rudin_shapiro(length: int) -> Array:
    """The parity of the pairs 11, which may overlap, in the binary digits of n = 0, 1, ..."""
    n = _counting(length)
    return np.bitwise_count(n & (n >> 1)) & 1


def baum_sweet(length: int) -> Array:
    """1 where n = 0, 1, ... has no run of zeros of odd length in binary; 1 for n = 0."""
    word = _digits("11")
    while len(word) < _checked(length):  # b(2n + 1) = b(4n) = b(n), and b(4n + 2) = 0
        longer = np.zeros(2 * len(word), np.uint8)
        longer[1::2], longer[::4] = word, word[: len(word) // 2]
        word = longer
    return word[:length]


def dragon(length: int) -> Array:
    """The regular paper-folding sequence: 1 where the odd part of n = 1, 2, ... is 1 modulo 4."""
    n = _counting(length) + 1
    return (n & ((n & -n) << 1) == 0).view(np.uint8)


def ehrenfeucht_mycielski(length: int) -> Array:
    """From 0: the opposite of the bit that last followed the longest suffix seen before."""
    # The longest repeated suffix grows as log2 of the length, and `_contrary` checks this bound.
    return _contrary(_checked(length), int(length).bit_length() + 2)


def pi_digits(length: int) -> Array:
    """The decimal digits of π, from the leading 3."""
    import gmpy2

    guarded = _checked(length) + 30
    return _digits(gmpy2.const_pi(int(3.33 * guarded)).digits(10, guarded)[0][:length])


def _checked(length: int) -> int:
    if not (isinstance(length, numbers.Integral) and 0 <= int(length) <= _MAX_LENGTH):
        raise InputError(f"the length must be a whole number from 0 to 2^26, got {length!r}")
    return int(length)


def _counting(length: int) -> Array:
    return np.arange(_checked(length), dtype=np.int32)


def _digits(text: str) -> Array:
    return np.frombuffer(text.encode(), np.uint8) - ord("0")


@kernel
def _contrary(length: int, depth: int) -> Array:
    bits = np.zeros(length, np.uint8)
    followers = np.zeros(2 << depth, np.uint8)  # at 2^k + a word of k bits: 1 + what last followed
    recent = 0
    for i in range(length):
        known = min(i, depth)
        for k in range(known, -1, -1):
            follower = followers[1 << k | recent & (1 << k) - 1]
            if follower:
                assert k < depth
                bits[i] = 2 - follower
                break
        for k in range(known + 1):
            followers[1 << k | recent & (1 << k) - 1] = 1 + bits[i]
        recent = (recent << 1 | bits[i]) & (1 << depth) - 1
    return bits
