"""How a sweep is getting on, and the displays of it: a bar, a notebook cell, or plain lines."""

import html
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    runs: int
    runs_done: int
    runs_running: int
    runs_failed: int
    snapshots: int
    snapshots_done: int
    core_seconds_left: float | None = None
    """A rough forecast from the pace of each run's latest slice; None before there is one."""
    workers: int | None = None
    """Worker threads; None if no driver is running."""
    jobs_waiting: int = 0
    """Batch jobs that are still in the queue."""
    notice: str = ""
    """Why they wait, or what else keeps workers away."""

    @property
    def runs_remaining(self) -> int:
        return self.runs - self.runs_done - self.runs_running - self.runs_failed

    @property
    def seconds_left(self) -> float | None:
        threads = min(self.workers or 0, self.runs_remaining + self.runs_running)
        if self.core_seconds_left is None or not threads:
            return None
        return self.core_seconds_left / threads

    def __str__(self) -> str:
        parts = [
            f"{self.snapshots_done:,}/{self.snapshots:,} snapshots",
            f"{self.runs_done:,}/{self.runs:,} runs",
        ]
        if self.runs_failed:
            parts.append(f"{self.runs_failed:,} failed")
        if self.workers is not None and (self.runs_remaining or self.runs_running):
            parts.append(count(self.workers, "worker") if self.workers else "no workers yet")
            if self.jobs_waiting:
                parts.append(f"{count(self.jobs_waiting, 'job')} waiting in the queue")
            if self.seconds_left is not None:
                parts.append(f"about {duration(self.seconds_left)} left")
        return ", ".join(parts) + (f" ({self.notice})" if self.notice else "")

    def _repr_html_(self) -> str:
        bar = f'<progress value="{self.snapshots_done}" max="{self.snapshots}"></progress>'
        return f"<div>{bar} {html.escape(str(self))}</div>"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """
    >>> [duration(s) for s in (0.2, 100, 9000, 4e5)]
    ['1 s', '2 min', '2.5 h', '4.6 days']
    """
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:.1f} days"


class Display:
    """Shows nothing; the base of the others."""

    _due = 0.0

    def offer(self, progress: Callable[[], Progress], pause: float = 0.25) -> None:
        """Call this as often as you like; it asks for the progress once a `pause`."""
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + pause
            self.show(progress())

    def show(self, progress: Progress) -> None:
        """Replace what is shown."""

    def close(self, progress: Progress) -> None:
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

    def show(self, progress: Progress) -> None:
        from IPython.display import display

        bundle = {"text/html": progress._repr_html_(), "text/plain": str(progress)}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def close(self, progress: Progress) -> None:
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
        self._task = self._bar.add_task("")

    def show(self, progress: Progress) -> None:
        done, total = progress.snapshots_done, progress.snapshots
        self._bar.update(self._task, completed=done, total=total, description=str(progress))
        self._bar.start()

    def close(self, progress: Progress) -> None:
        self.show(progress)
        self._bar.stop()


class _Lines(Display):
    """For log files: lines that come less often as the sweep goes on."""

    def __init__(self) -> None:
        self._started = self._next = time.monotonic()
        self._last = self._notice = ""

    def show(self, progress: Progress) -> None:
        now = time.monotonic()
        if now >= self._next or progress.notice != self._notice:
            self._notice = progress.notice
            self._next = now + min(max(5, (now - self._started) / 5), 600)
            self.close(progress)

    def close(self, progress: Progress) -> None:
        if str(progress) != self._last:
            self._last = str(progress)
            print(progress, file=sys.stderr, flush=True)
