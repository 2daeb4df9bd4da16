"""Random numbers for subclasses of `Model`, reproducible across restarts and library versions.

A *stream* is an array of four 64-bit words: the state of an SFC64 generator. It is part of a run's
`State`, so it is saved in every checkpoint. The output is that of NumPy's ``SFC64`` bit generator.
Nothing here uses NumPy's distributions, which may change from one version to the next.

From Python, call `uniforms`. The other public functions are for use inside a Numba kernel. The
kernel calls `load` once, so that the words stay in registers, gets random bits from `draw`,
converts them with `below` or `uniform`, and calls `save` before it returns.
"""

import hashlib
import json

import numpy as np

from cidflow.core.jit import inline, kernel, multiply_high, u64
from cidflow.core.typing import Array

__all__ = ["below", "draw", "load", "save", "uniform", "uniforms"]

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
"""The state of an SFC64 generator, in the form that a kernel keeps in registers."""


@inline
def load(stream: Array) -> Words:
    """Read the generator's state from a stream, at the start of a Numba kernel.

    Parameters
    ----------
    stream : numpy.ndarray of uint64
        The run's stream, ``state.stream``.

    Returns
    -------
    tuple of 4 uint64
        The words to pass to `draw`.

    Examples
    --------
    >>> import numba
    >>> import numpy as np
    >>> from cidflow.models import streams
    >>> @numba.njit
    ... def peek(stream):
    ...     return streams.load(stream)
    >>> peek(np.array([1, 2, 3, 4], np.uint64))
    (1, 2, 3, 4)
    """
    return stream[0], stream[1], stream[2], stream[3]


@inline
def save(stream: Array, words: Words) -> None:
    """Write the generator's state back to a stream, at the end of a Numba kernel.

    A kernel that omits this call draws the same numbers again the next time it runs.

    Parameters
    ----------
    stream : numpy.ndarray of uint64
        The run's stream, which is changed in place.
    words : tuple of 4 uint64
        The words that the last call of `draw` returned.

    Examples
    --------
    >>> import numba
    >>> import numpy as np
    >>> from cidflow.models import streams
    >>> @numba.njit
    ... def next_bits(stream):
    ...     bits, words = streams.draw(streams.load(stream))
    ...     streams.save(stream, words)
    ...     return bits
    >>> stream = np.random.SFC64(0).state["state"]["state"]
    >>> next_bits(stream) == next_bits(stream)
    False
    """
    stream[0], stream[1], stream[2], stream[3] = words


@inline
def draw(words: Words) -> tuple[np.uint64, Words]:
    """Draw 64 random bits, inside a Numba kernel.

    Parameters
    ----------
    words : tuple of 4 uint64
        The generator's state, from `load` or from the previous draw.

    Returns
    -------
    bits : uint64
        The random bits.
    words : tuple of 4 uint64
        The generator's next state.

    Examples
    --------
    The bits are those of NumPy's SFC64:

    >>> import numba
    >>> import numpy as np
    >>> from cidflow.models import streams
    >>> @numba.njit
    ... def first_bits(stream):
    ...     bits, words = streams.draw(streams.load(stream))
    ...     return bits
    >>> generator = np.random.SFC64(0)
    >>> first_bits(generator.state["state"]["state"]) == generator.random_raw()
    True
    """
    a, b, c, counter = words
    bits = a + b + counter
    rotated = (c << u64(24)) | (c >> u64(40))
    return bits, (b ^ (b >> u64(11)), c + (c << u64(3)), rotated + bits, counter + u64(1))


@inline
def below(bits: np.uint64, bound: int | np.uint64) -> np.uint64:
    """Convert random bits to an integer in [0, bound), inside a Numba kernel.

    The result is ``floor(bits * bound / 2**64)``, so the high bits determine it. For a bound below
    2^32, the lowest 12 bits have almost no effect, and can be used for another purpose.

    Parameters
    ----------
    bits : uint64
        Random bits from `draw`.
    bound : int
        The number of possible results, which must be positive.

    Returns
    -------
    uint64
        The random integer. Convert it with ``numpy.int64`` before you combine it with signed
        integers, or Numba may give a float.

    Examples
    --------
    >>> import numpy as np
    >>> from cidflow.models import streams
    >>> streams.below(np.uint64(2**63), 10)  # These bits are halfway through their range.
    5
    """
    return multiply_high(bits, u64(bound))


@inline
def uniform(bits: np.uint64) -> float:
    """Convert random bits to a real number in [0, 1), inside a Numba kernel.

    Parameters
    ----------
    bits : uint64
        Random bits from `draw`. The highest 53 are used.

    Returns
    -------
    float
        A uniformly distributed multiple of 2^-53.

    Examples
    --------
    >>> import numpy as np
    >>> from cidflow.models import streams
    >>> streams.uniform(np.uint64(2**63))  # These bits are halfway through their range.
    0.5
    """
    return np.int64(bits >> u64(11)) * 2.0**-53


@kernel
def uniforms(count: int, stream: Array) -> Array:
    """Draw an array of real numbers in [0, 1), from Python or inside a Numba kernel.

    Parameters
    ----------
    count : int
        How many numbers to draw.
    stream : numpy.ndarray of uint64
        The run's stream, which is advanced in place. In a kernel that has called `load`, call
        `save` before this function and `load` again after it.

    Returns
    -------
    numpy.ndarray of float64
        The `count` uniformly distributed numbers.

    Examples
    --------
    >>> import numpy as np
    >>> from cidflow.models import streams
    >>> stream = np.random.SFC64(0).state["state"]["state"]  # In a sweep, cidflow supplies this.
    >>> numbers = streams.uniforms(10_000, stream)
    >>> print(f"{numbers.mean():.1f}")
    0.5
    """
    numbers = np.empty(count)
    words = load(stream)
    for i in range(count):
        bits, words = draw(words)
        numbers[i] = uniform(bits)
    save(stream, words)
    return numbers


def new_stream(*identity: object) -> Array:
    """Return the initial stream of the run that the JSON-serialisable `identity` describes.

    The words are the SHA-256 hash of the identity, which makes any two streams independent.
    """
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).digest()
    return np.frombuffer(digest, "<u8").astype(np.uint64)


@kernel
def raw_words(count: int, stream: Array) -> Array:
    """Draw `count` 64-bit words from the stream."""
    draws = np.empty(count, np.uint64)
    words = load(stream)
    for i in range(count):
        draws[i], words = draw(words)
    save(stream, words)
    return draws


@kernel
def random_mask(length: int, ones: int, stream: Array) -> Array:
    """Draw an array of zeros with exactly `ones` ones. Every arrangement is equally likely."""
    mask = np.zeros(length, np.int8)
    words = load(stream)
    ones_left = ones
    for i in range(length):
        bits, words = draw(words)
        mask[i] = below(bits, length - i) < u64(ones_left)
        ones_left -= mask[i]
    save(stream, words)
    return mask


@inline
def splitmix64(key: np.uint64, index: int) -> np.uint64:
    """Return output number `index` of the SplitMix64 generator that is seeded with `key`.

    This gives each particle its own random bits, in whatever order the particles are visited.
    """
    bits = key + u64(index) * u64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return bits ^ (bits >> u64(31))
