"""Numba's disk cache, made safe for many processes on different kinds of machine.

Numba numbers a function's compiled variants through an index file that it updates with no lock.
Two processes can claim one number, and a third then runs code meant for other types or another
processor. Here the name of each variant's file encodes everything that the variant depends on, so
no index is needed.
"""

import contextlib
import functools
import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = 32  # the length of the SHA-256 checksum that starts each cache file
# Kernels of any layer may inline code from these files.
_SHARED_BY_ALL_LAYERS = ("core/jit.py", "core/portable_math.py", "core/correctly_rounded.py")


def give_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Attach a disk cache to the Numba `dispatcher` that compiles `function`.

    The dispatcher is left without a cache if Numba finds no writable folder, or if this version
    of Numba has different internals.
    """
    with contextlib.suppress(Exception):
        from numba.core import caching

        cache = caching.FunctionCache(function)
        if hasattr(cache, "_cache_file") and hasattr(dispatcher, "_cache"):
            cache._cache_file = _VariantFiles(Path(cache.cache_path), function)
            cache.load_overload = _ignoring_errors(cache.load_overload)
            cache.save_overload = _ignoring_errors(cache.save_overload)
            dispatcher._cache = cache


def _ignoring_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a cache method so that it returns None on any error. Numba takes None as a miss."""

    def call(*arguments: Any, **options: Any) -> Any:
        with contextlib.suppress(Exception):
            return method(*arguments, **options)

    return call


class _VariantFiles:
    """A replacement for Numba's indexed cache files, with one file for each compiled variant."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._function = function
        self._name = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"

    def load(self, key: Any) -> Any:
        """Return the compiled variant for `key`, or None if its file is missing or damaged."""
        try:
            data = self._path(key).read_bytes()
        except OSError:
            return None
        digest, payload = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == digest else None

    def save(self, key: Any, compiled: Any) -> None:
        """Write a variant atomically, and delete variants that were compiled from other source."""
        from numba.core import serialize

        payload = serialize.dumps(compiled)
        path = self._path(key)
        partial = path.with_suffix(f".{secrets.token_hex(8)}")
        with contextlib.suppress(OSError):  # A full disk costs only the next process's time.
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
            for other in self._folder.glob(f"{self._name}-*.kernel"):
                if f"-{self._source_digest}-" not in other.name:
                    other.unlink()
        with contextlib.suppress(OSError):
            partial.unlink()

    def flush(self) -> None:
        """Do nothing. Numba calls this only when told to recompile, which cidflow never does."""

    @property
    def _source_digest(self) -> str:
        layer = self._function.__module__.split(".")[1]
        return _layer_digest(layer)

    def _path(self, key: Any) -> Path:
        """Return the file for Numba's `key`, which holds the argument types and the processor."""
        signature, processor, _ = key
        variant = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{self._source_digest}-{variant}.kernel"


@functools.cache
def _layer_digest(layer: str) -> str:
    """Hash Numba's version and all the source that a kernel in the subpackage `layer` may inline.

    Numba's own check covers only the file that defines the kernel.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted([*_PACKAGE.glob(f"{layer}/**/*.py"), *_PACKAGE.glob(f"{layer}.py")]):
        digest.update(path.read_bytes())
    for name in _SHARED_BY_ALL_LAYERS:
        digest.update((_PACKAGE / name).read_bytes())
    return digest.hexdigest()[:16]
