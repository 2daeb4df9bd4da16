"""Deterministic sequences, for testing how an estimator converges with the length.

They are the sequences in the supplement of S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X
9, 011031 (2019). The model `cidflow.models.Deterministic` makes them available to sweeps.
"""

import numbers

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import kernel
from cidflow.core.typing import Array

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

# Extra digits of π that are computed and dropped, so that rounding cannot alter the others.
_GUARD_DIGITS = 30

# The binary precision per decimal digit: slightly more than log2(10).
_BITS_PER_DIGIT = 3.33


def periodic(length: int, unit: str = "10") -> Array:
    """Return a sequence that repeats a string of digits.

    The last repetition is cut short if the unit does not divide `length`.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.
    unit : str, default "10"
        The decimal digits to repeat.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each from 0 to 9.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range, or `unit` is not a string of digits.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.periodic(7, unit="120").tolist()
    [1, 2, 0, 1, 2, 0, 1]
    """
    if not (isinstance(unit, str) and unit.isascii() and unit.isdigit()):
        raise InputError(f'the unit must be a string of digits such as "10", got {unit!r}')
    length = _validate_length(length)
    return np.tile(_parse_digits(unit), length // len(unit) + 1)[:length]


def fibonacci_word(length: int) -> Array:
    """Return the Fibonacci word.

    It is the fixed point of the substitution 0 → 01, 1 → 0.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each 0 or 1.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A003849.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.fibonacci_word(8).tolist()
    [0, 1, 0, 0, 1, 0, 1, 0]
    """
    length = _validate_length(length)
    previous, word = _parse_digits("0"), _parse_digits("01")
    while len(word) < length:
        previous, word = word, np.concatenate([word, previous])
    return word[:length]


def thue_morse(length: int) -> Array:
    """Return the Thue–Morse sequence.

    Symbol n, counting from 0, is the parity of the number of ones in the binary digits of n.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each 0 or 1.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A010060.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.thue_morse(8).tolist()
    [0, 1, 1, 0, 1, 0, 0, 1]
    """
    return np.bitwise_count(_indices(length)) & 1


def rudin_shapiro(length: int) -> Array:
    """Return the Rudin–Shapiro sequence.

    Symbol n, counting from 0, is the parity of the number of pairs ``11`` in the binary digits of
    n. The pairs may overlap.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each 0 or 1.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A020985, which writes +1 for 0 and −1 for 1.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.rudin_shapiro(8).tolist()
    [0, 0, 0, 1, 0, 0, 1, 0]
    """
    n = _indices(length)
    return np.bitwise_count(n & (n >> 1)) & 1


def baum_sweet(length: int) -> Array:
    """Return the Baum–Sweet sequence.

    Symbol n, counting from 0, is 1 if the binary digits of n contain no run of zeros of odd length.
    Symbol 0 is 1 by convention.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each 0 or 1.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A037011, which starts at n = 1.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.baum_sweet(8).tolist()
    [1, 1, 0, 1, 1, 0, 0, 1]
    """
    length = _validate_length(length)
    word = _parse_digits("11")
    while len(word) < length:
        # The sequence obeys b(2n + 1) = b(n), b(4n) = b(n) and b(4n + 2) = 0.
        doubled = np.zeros(2 * len(word), np.uint8)
        doubled[1::2] = word
        doubled[::4] = word[: len(word) // 2]
        word = doubled
    return word[:length]


def dragon(length: int) -> Array:
    """Return the dragon curve sequence, also called the regular paper-folding sequence.

    Symbol n, counting from 1, is 1 if the largest odd divisor of n equals 1 modulo 4.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each 0 or 1.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A014577.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.dragon(8).tolist()
    [1, 1, 0, 1, 1, 0, 0, 1]
    """
    n = _indices(length) + 1
    lowest_set_bit = n & -n
    # The odd divisor equals 1 modulo 4 if the bit above the lowest set bit is clear.
    return (n & (lowest_set_bit << 1) == 0).view(np.uint8)


def ehrenfeucht_mycielski(length: int) -> Array:
    """Return the Ehrenfeucht–Mycielski sequence, which is deterministic but looks random.

    The sequence starts with 0. To extend it, find its longest suffix that also occurs earlier, and
    append the opposite of the bit that followed the latest such occurrence.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` symbols, each 0 or 1.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A007061, up to the names of the symbols.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.ehrenfeucht_mycielski(8).tolist()
    [0, 1, 0, 0, 1, 1, 0, 1]
    """
    length = _validate_length(length)
    # The longest repeated suffix grows as log2 of the length. The kernel asserts this bound.
    return _ehrenfeucht_mycielski(length, max_suffix=length.bit_length() + 2)


def pi_digits(length: int) -> Array:
    """Return the decimal digits of π.

    The sequence starts with the leading 3.

    Parameters
    ----------
    length : int
        The number of symbols, from 0 to 2^26.

    Returns
    -------
    numpy.ndarray of uint8
        The first `length` digits, each from 0 to 9.

    Raises
    ------
    InputError
        If `length` is not an integer in the allowed range.

    References
    ----------
    The On-Line Encyclopedia of Integer Sequences, A000796.

    Examples
    --------
    >>> from cidflow import sequences
    >>> sequences.pi_digits(8).tolist()
    [3, 1, 4, 1, 5, 9, 2, 6]
    """
    import gmpy2

    length = _validate_length(length)
    n_digits = length + _GUARD_DIGITS
    pi = gmpy2.const_pi(int(_BITS_PER_DIGIT * n_digits))
    digits, _exponent, _precision = pi.digits(10, n_digits)
    return _parse_digits(digits[:length])


def _validate_length(length: int) -> int:
    """Return the length as a Python integer, or raise an InputError if it is not allowed."""
    if not (isinstance(length, numbers.Integral) and 0 <= int(length) <= _MAX_LENGTH):
        raise InputError(f"the length must be a whole number from 0 to 2^26, got {length!r}")
    return int(length)


def _indices(length: int) -> Array:
    """Validate the length, and return the integers from 0 to ``length - 1``."""
    return np.arange(_validate_length(length), dtype=np.int32)


def _parse_digits(text: str) -> Array:
    """Convert a string of decimal digits to an array of their values."""
    return np.frombuffer(text.encode(), np.uint8) - ord("0")


@kernel
def _ehrenfeucht_mycielski(length: int, max_suffix: int) -> Array:
    """Generate the sequence, given that every repeated suffix is shorter than `max_suffix` bits."""
    bits = np.zeros(length, np.uint8)
    # The entry for a word of k bits is at 2^k + word. It is 0 if the word has not occurred yet, and
    # otherwise 1 plus the bit that followed its latest occurrence.
    followers = np.zeros(2 << max_suffix, np.uint8)
    recent_bits = 0
    for i in range(length):
        longest = min(i, max_suffix)
        for k in range(longest, -1, -1):
            suffix = recent_bits & ((1 << k) - 1)
            follower = followers[(1 << k) | suffix]
            if follower:
                assert k < max_suffix
                bits[i] = 2 - follower  # the opposite of the bit that followed
                break
        for k in range(longest + 1):
            suffix = recent_bits & ((1 << k) - 1)
            followers[(1 << k) | suffix] = 1 + bits[i]
        recent_bits = ((recent_bits << 1) | bits[i]) & ((1 << max_suffix) - 1)
    return bits
