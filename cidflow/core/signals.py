"""Signal handling that lets work clean up before the process stops.

By default, SIGTERM and SIGHUP end a process at once. The context managers here turn them into
exceptions. A process that a signal stops exits with the usual status, 128 plus the signal's number.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from types import FrameType

PROGRESS_IS_SAVED = "Stopped. What was finished is safe."


class Stopped(KeyboardInterrupt):
    """An interrupt that has been handled. IPython shows its message in place of a traceback."""

    def _render_traceback_(self) -> list[str]:
        return [str(self)]


def fatal_signals() -> list[int]:
    """Return the signals among SIGTERM and SIGHUP that would end this process with no clean-up.

    A signal that is ignored or handled already is left out, such as SIGHUP under ``nohup``. The
    list is empty outside the main thread, because only that thread can install handlers.
    """
    if threading.current_thread() is not threading.main_thread():
        return []
    candidates = (signal.SIGTERM, signal.SIGHUP)
    return [number for number in candidates if signal.getsignal(number) == signal.SIG_DFL]


@contextlib.contextmanager
def as_interrupts(numbers: Iterable[int]) -> Iterator[list[int]]:
    """Make the first of these signals raise KeyboardInterrupt inside the block.

    The context's value is a list of the signals that have been received so far.
    """
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt
        # A second signal must not cut the clean-up short, but a third may. SIGHUP never does,
        # because a logout sends several.
        if len(received) > 2 and number != signal.SIGHUP:
            sys.exit(128 + received[0])

    previous_handlers = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def interruptible(message: str) -> Iterator[None]:
    """Let the enclosed work clean up after Ctrl-C or a fatal signal.

    After the clean-up, Ctrl-C raises `Stopped` with `message`, and a fatal signal still ends the
    process.
    """
    with as_interrupts(fatal_signals()) as received:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if received:
                sys.exit(128 + received[0])
            raise Stopped(message).with_traceback(interrupt.__traceback__) from None


@contextlib.contextmanager
def exit_on_fatal_signals() -> Iterator[None]:
    """Make fatal signals raise SystemExit, so that ``with`` blocks and `atexit` handlers run."""

    def exit_process(number: int, frame: FrameType | None) -> None:
        sys.exit(128 + number)

    numbers = fatal_signals()
    for number in numbers:
        signal.signal(number, exit_process)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # Only the main thread may restore the handlers.
            for number in numbers:
                if signal.getsignal(number) is exit_process:
                    signal.signal(number, signal.SIG_DFL)
