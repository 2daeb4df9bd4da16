"""Showing progress: as a bar in a terminal, in a notebook's cell, or as lines for a log."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any

from cidflow.progress.tally import Tally


class Display:
    """Shows nothing; the base of the others."""

    _due = 0.0

    def offer(self, progress: Callable[[], Tally], pause: float = 0.25) -> None:
        """Call this as often as you like; it asks for the progress once a `pause`."""
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + pause
            self.show(progress())

    def show(self, progress: Tally) -> None:
        """Replace what is shown."""

    def close(self, progress: Tally) -> None:
        """Show the last word."""


def make_display(wanted: bool) -> Display:
    """The display that suits where we are running."""
    if not wanted:
        return Display()
    if in_notebook():
        return _Notebook()
    return _Bar() if sys.stderr.isatty() else _Lines()


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _Notebook(Display):
    """Plain HTML, updated in place: it needs no widget extension, and is saved with the cell."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, progress: Tally) -> None:
        from IPython.display import display

        bundle = {"text/html": progress.html(), "text/plain": str(progress)}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def close(self, progress: Tally) -> None:
        self.show(progress)


class _Bar(Display):
    def __init__(self) -> None:
        from rich import console, progress
        from rich.table import Column

        self._bar = progress.Progress(
            progress.BarColumn(20),
            progress.TextColumn(
                "{task.description}", markup=False, table_column=Column(overflow="fold")
            ),
            console=console.Console(stderr=True),
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", total=None)

    def show(self, progress: Tally) -> None:
        # Of one long file, all that we know is that it is moving.
        total = progress.total if progress.total > 1 or progress.done else None
        self._bar.update(
            self._task, completed=progress.done, total=total, description=str(progress)
        )
        self._bar.start()

    def close(self, progress: Tally) -> None:
        with contextlib.suppress(OSError):  # The terminal may have hung up.
            self.show(progress)
            self._bar.stop()


class _Lines(Display):
    """For log files: lines that come less often as the sweep goes on."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._next = self._started + 2
        self._last = self._notice = ""

    def show(self, progress: Tally) -> None:
        now = time.monotonic()
        if now >= self._next or progress.notice != self._notice:
            self._notice = progress.notice
            self._next = now + min(max(5, (now - self._started) / 5), 600)
            self.close(progress)

    def close(self, progress: Tally) -> None:
        if str(progress) != self._last:
            self._last = str(progress)
            with contextlib.suppress(OSError):  # A log that cannot be written must cost no work.
                print(progress, file=sys.stderr, flush=True)
