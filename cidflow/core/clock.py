"""A clock that stands still while Numba compiles, so that no estimate of time includes that."""

import contextlib
import threading
import time
from typing import Any


class _Compiling(threading.local):
    depth = 0
    since = 0.0
    seconds = 0.0


_compiling = _Compiling()

with contextlib.suppress(Exception):  # With a Numba that has no such event, estimates are rougher.
    from numba.core import event

    class _Listener(event.Listener):  # type: ignore[misc]
        """Numba holds its lock, in the calling thread, to compile and to load from its cache."""

        def on_start(self, _: Any) -> None:
            if not _compiling.depth:
                _compiling.since = time.monotonic()
            _compiling.depth += 1

        def on_end(self, _: Any) -> None:
            if _compiling.depth == 1:
                _compiling.seconds += time.monotonic() - _compiling.since
            _compiling.depth = max(_compiling.depth - 1, 0)

    event.register("numba:compiler_lock", _Listener())


def working_time() -> float:
    """Seconds from an arbitrary start, which differs between threads."""
    return time.monotonic() - _compiling.seconds
