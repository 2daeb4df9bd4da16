"""A clock that stops while Numba compiles, so that estimates of run time exclude compilation."""

import contextlib
import threading
import time
from typing import Any


class _CompileTimer(threading.local):
    """The time that the current thread has spent holding Numba's compiler lock."""

    depth = 0
    """The number of nested acquisitions of the lock, which is reentrant."""
    started_at = 0.0
    """The monotonic time of the outermost acquisition."""
    total_seconds = 0.0


_timer = _CompileTimer()

# If a version of Numba lacks this event, the clock never stops, and estimates are only rougher.
with contextlib.suppress(Exception):
    from numba.core import event

    class _CompilerLockListener(event.Listener):  # type: ignore[misc]
        """A listener that times the compiler lock.

        Numba holds the lock, in the calling thread, both to compile and to load from its cache.
        """

        def on_start(self, _: Any) -> None:
            if _timer.depth == 0:
                _timer.started_at = time.monotonic()
            _timer.depth += 1

        def on_end(self, _: Any) -> None:
            if _timer.depth == 1:
                _timer.total_seconds += time.monotonic() - _timer.started_at
            _timer.depth = max(_timer.depth - 1, 0)

    event.register("numba:compiler_lock", _CompilerLockListener())


def working_time() -> float:
    """Return monotonic seconds, not counting the time that this thread has spent compiling.

    The origin is arbitrary and differs between threads, so only compare readings of one thread.
    """
    return time.monotonic() - _timer.total_seconds
