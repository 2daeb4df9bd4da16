"""Progress displays: a bar in a terminal, HTML in a notebook's cell, or lines for a log file."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any

from cidflow.progress.tally import Tally

# The first line of a log comes after this delay, so that a quick sweep prints only its last line.
_FIRST_LINE_SECONDS = 2
# Later lines come at intervals of the elapsed time divided by this number,
_LINE_INTERVAL_DIVISOR = 5
# within these limits.
_MIN_LINE_INTERVAL_SECONDS = 5
_MAX_LINE_INTERVAL_SECONDS = 600

_BAR_WIDTH_CHARACTERS = 20


class Display:
    """A display that shows nothing, and the base class of those that do."""

    _next_update = 0.0

    def refresh(self, progress: Callable[[], Tally], pause: float = 0.25) -> None:
        """Show the result of `progress()`, unless the last update was under `pause` seconds ago.

        This is cheap to call often, because `progress` is called only for an update.
        """
        if time.monotonic() >= self._next_update:
            self._next_update = time.monotonic() + pause
            self.show(progress())

    def show(self, progress: Tally) -> None:
        """Replace what is shown with `progress`."""

    def close(self, progress: Tally) -> None:
        """Show the final `progress`, and stop updating."""


def make_display(enabled: bool) -> Display:
    """Return the display that suits where this process runs, or a silent one if not `enabled`."""
    if not enabled:
        return Display()
    if in_notebook():
        return _NotebookDisplay()
    return _TerminalDisplay() if sys.stderr.isatty() else _LogDisplay()


def in_notebook() -> bool:
    """Return whether this process is a Jupyter kernel, without importing IPython."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _NotebookDisplay(Display):
    """Plain HTML, updated in place. It needs no widget extension, and is saved with the cell."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, progress: Tally) -> None:
        from IPython.display import display

        mime_bundle = {"text/html": progress.html(), "text/plain": str(progress)}
        if self._handle is None:
            self._handle = display(mime_bundle, raw=True, display_id=True)
        else:
            self._handle.update(mime_bundle, raw=True)

    def close(self, progress: Tally) -> None:
        self.show(progress)


class _TerminalDisplay(Display):
    """A live progress bar on standard error."""

    def __init__(self) -> None:
        from rich import console, progress
        from rich.table import Column

        self._bar = progress.Progress(
            progress.BarColumn(_BAR_WIDTH_CHARACTERS),
            progress.TextColumn(
                "{task.description}", markup=False, table_column=Column(overflow="fold")
            ),
            console=console.Console(stderr=True),
            redirect_stdout=False,
        )
        self._task_id = self._bar.add_task("", total=None)

    def show(self, progress: Tally) -> None:
        # A single unfinished item, such as one long file, has no known fraction done. Without a
        # total, the bar pulses.
        is_indeterminate = progress.total <= 1 and not progress.done
        self._bar.update(
            self._task_id,
            completed=progress.done,
            total=None if is_indeterminate else progress.total,
            description=str(progress),
        )
        self._bar.start()

    def close(self, progress: Tally) -> None:
        with contextlib.suppress(OSError):  # The terminal may have hung up.
            self.show(progress)
            self._bar.stop()


class _LogDisplay(Display):
    """Lines on standard error, which come less often as time goes on. A new notice adds a line."""

    def __init__(self) -> None:
        self._started_at = time.monotonic()
        self._next_line_at = self._started_at + _FIRST_LINE_SECONDS
        self._last_line = ""
        self._last_notice = ""

    def show(self, progress: Tally) -> None:
        now = time.monotonic()
        if now >= self._next_line_at or progress.notice != self._last_notice:
            self._last_notice = progress.notice
            interval = (now - self._started_at) / _LINE_INTERVAL_DIVISOR
            interval = min(max(_MIN_LINE_INTERVAL_SECONDS, interval), _MAX_LINE_INTERVAL_SECONDS)
            self._next_line_at = now + interval
            self._print_if_changed(str(progress))

    def close(self, progress: Tally) -> None:
        self._print_if_changed(str(progress))

    def _print_if_changed(self, line: str) -> None:
        if line != self._last_line:
            self._last_line = line
            with contextlib.suppress(OSError):  # A log that cannot be written must cost no work.
                print(line, file=sys.stderr, flush=True)
