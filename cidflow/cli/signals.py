"""Ctrl-C, SIGTERM and SIGHUP: stop in good order, and say how to go on."""

import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import typer

from cidflow.core.signals import SAFE, as_interrupts, fatal_signals


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn each into a KeyboardInterrupt inside, and exit with 128 plus its number."""
    with as_interrupts({signal.SIGINT, signal.SIGTERM, *fatal_signals()}) as received:
        try:
            yield
        except KeyboardInterrupt:
            with suppress(OSError):  # The terminal may be gone.
                command = shlex.join(["cidflow", *sys.argv[1:]])
                print(f"{SAFE} To resume:\n  {command}", file=sys.stderr)
            raise typer.Exit(128 + (received or [signal.SIGINT])[0]) from None
