"""Stopping in good order when asked to, and saying so in a few words."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

PROGRESS_IS_SAVED = "Stopped. What was finished is safe."


class Stopped(KeyboardInterrupt):
    """An interrupt that has been dealt with. IPython shows its message in place of a traceback."""

    def _render_traceback_(self) -> list[str]:
        return [str(self)]


@contextlib.contextmanager
def as_interrupts(numbers: Iterable[int]) -> Iterator[list[int]]:
    """Inside, these signals raise KeyboardInterrupt. Yields the list of those that came."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt
        # A second must not cut the clean-up short, but a third may. A logout sends several.
        if len(received) > 2 and number != signal.SIGHUP:
            sys.exit(128 + received[0])

    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def fatal_signals() -> list[int]:
    """Those that would end this process with no clean-up. Under ``nohup``, SIGHUP is not one."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]


@contextlib.contextmanager
def interruptible(message: str) -> Iterator[None]:
    """Around work that cleans up after itself. A signal that would end the process still does."""
    with as_interrupts(fatal_signals()) as received:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if received:
                sys.exit(128 + received[0])
            raise Stopped(message).with_traceback(interrupt.__traceback__) from None


@contextlib.contextmanager
def exit_on_fatal_signals() -> Iterator[None]:
    """Inside, they raise SystemExit, so that ``with`` blocks and `atexit` have their turn."""

    def leave(number: int, frame: Any) -> None:
        sys.exit(128 + number)

    numbers = fatal_signals()
    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # Only the main thread may.
            for number in (number for number in numbers if signal.getsignal(number) is leave):
                signal.signal(number, signal.SIG_DFL)
