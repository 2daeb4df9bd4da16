"""Ctrl-C and SIGTERM: stop in good order, and say how to go on."""

import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn either signal into a KeyboardInterrupt inside, and exit with 128 plus its number."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt
        if len(received) > 2:  # A second must not cut the clean-up short, but a third may.
            sys.exit(128 + received[0])

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except KeyboardInterrupt:
        command = shlex.join(["cidflow", *sys.argv[1:]])
        print(f"Stopped. What was finished is safe. To resume:\n  {command}", file=sys.stderr)
        raise typer.Exit(128 + (received or [signal.SIGINT])[0]) from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
