"""Random streams: SFC64, whose four words of state travel with a run.

Kernels keep the words in registers and step them with `draw`. The output is that of NumPy's
``SFC64`` bit generator, and nothing here depends on NumPy's distributions, which may change from
one version to the next.
"""

import hashlib
import json
from typing import Any

import numpy as np

from cidflow.core.jit import Array, inline, kernel, multiply_high, u64

__all__ = ["below", "draw", "load", "save", "uniform", "uniforms"]

Words = tuple[Any, Any, Any, Any]


def new_stream(*identity: Any) -> Array:
    """The stream of the run that `identity` describes. A hash makes any two independent."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).digest()
    return np.frombuffer(digest, "<u8").astype(np.uint64)


@inline
def load(stream: Array) -> Words:
    """The words of a state's stream, at the start of a kernel."""
    return stream[0], stream[1], stream[2], stream[3]


@inline
def save(stream: Array, words: Words) -> None:
    """Put the words back, at its end."""
    stream[0], stream[1], stream[2], stream[3] = words


@inline
def draw(words: Words) -> tuple[Any, Words]:
    """Return 64 random bits and the next state."""
    a, b, c, counter = words
    bits = a + b + counter
    rotated = (c << u64(24)) | (c >> u64(40))
    return bits, (b ^ (b >> u64(11)), c + (c << u64(3)), rotated + bits, counter + u64(1))


@inline
def below(bits: Any, bound: Any) -> Any:
    """A whole number in [0, bound), from the high end of 64 random bits.

    For a bound below 2^32, the lowest 12 bits have next to no say and can serve another purpose.
    """
    return multiply_high(bits, u64(bound))


@inline
def uniform(bits: Any) -> float:
    """A number in [0, 1) from 64 random bits."""
    return np.int64(bits >> u64(11)) * 2.0**-53


@kernel
def choose(sites: int, chosen: int, stream: Array) -> Array:
    """Zeros with ones at exactly `chosen` places, every arrangement being equally likely."""
    marks = np.zeros(sites, np.int8)
    words = load(stream)
    for site in range(sites):
        bits, words = draw(words)
        marks[site] = below(bits, sites - site) < u64(chosen)
        chosen -= marks[site]
    save(stream, words)
    return marks


@inline
def keyed(key: Any, index: Any) -> Any:
    """Draw number `index` of the SplitMix64 stream that starts at `key`.

    It gives each particle its own random bits, in whatever order the particles are visited.
    """
    bits = key + u64(index) * u64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return bits ^ (bits >> u64(31))


@kernel
def raw_words(count: int, stream: Array) -> Array:
    out, words = np.empty(count, np.uint64), load(stream)
    for i in range(count):
        out[i], words = draw(words)
    save(stream, words)
    return out


@kernel
def uniforms(count: int, stream: Array) -> Array:
    """So many numbers in [0, 1). This one can be called from Python too."""
    out, words = np.empty(count), load(stream)
    for i in range(count):
        bits, words = draw(words)
        out[i] = uniform(bits)
    save(stream, words)
    return out
