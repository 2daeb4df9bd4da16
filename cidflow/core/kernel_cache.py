"""Numba's disk cache, made safe for many processes on unlike machines.

Numba numbers a function's compiled variants through an index file that it updates with no lock.
Two processes can claim one number, and a third then runs code meant for other types or another
processor. Here each variant's file is named after all that it depends on, so there is no index.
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
_DIGEST_BYTES = 32
_SHARED_BY_ALL_LAYERS = ("core/jit.py", "core/portable_math.py", "core/correctly_rounded.py")


def give_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """It gets none if Numba finds no folder to write to, or has changed its internals."""
    with contextlib.suppress(Exception):
        from numba.core import caching

        cache = caching.FunctionCache(function)
        if hasattr(cache, "_cache_file") and hasattr(dispatcher, "_cache"):
            cache._cache_file = _Files(Path(cache.cache_path), function)
            cache.load_overload = _or_nothing(cache.load_overload)
            cache.save_overload = _or_nothing(cache.save_overload)
            dispatcher._cache = cache


def _or_nothing(method: Callable[..., Any]) -> Callable[..., Any]:
    """To Numba, None is a miss."""

    def call(*arguments: Any, **options: Any) -> Any:
        with contextlib.suppress(Exception):
            return method(*arguments, **options)

    return call


class _Files:
    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._function = folder, function
        self._name = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"

    def load(self, key: Any) -> Any:
        try:
            data = self._path(key).read_bytes()
        except OSError:
            return None
        digest, payload = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == digest else None

    def save(self, key: Any, compiled: Any) -> None:
        from numba.core import serialize

        payload, path = serialize.dumps(compiled), self._path(key)
        partial = path.with_suffix(f".{secrets.token_hex(8)}")
        with contextlib.suppress(OSError):  # A full disk costs only the next process's time.
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
            for other in self._folder.glob(f"{self._name}-*.kernel"):
                if f"-{self._stamp}-" not in other.name:
                    other.unlink()
        with contextlib.suppress(OSError):
            partial.unlink()

    def flush(self) -> None:
        """Numba asks for this only when told to recompile, which cidflow never does."""

    @property
    def _stamp(self) -> str:
        return _fingerprint(self._function.__module__.split(".")[1])

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        variant = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{self._stamp}-{variant}.kernel"


@functools.cache
def _fingerprint(layer: str) -> str:
    """Of all that a kernel may have inlined; Numba looks only at its own file."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted([*_PACKAGE.glob(f"{layer}/**/*.py"), *_PACKAGE.glob(f"{layer}.py")]):
        digest.update(path.read_bytes())
    for name in _SHARED_BY_ALL_LAYERS:
        digest.update((_PACKAGE / name).read_bytes())
    return digest.hexdigest()[:16]
