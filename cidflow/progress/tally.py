"""How a sweep is getting on, in numbers and in words."""

import html
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tally:
    """What a display shows: a bar, and words beside it."""

    done: int
    total: int
    text: str
    notice: str = ""

    def __str__(self) -> str:
        return self.text + (f" ({self.notice})" if self.notice else "")

    def html(self) -> str:
        bar = f'<progress value="{self.done}" max="{self.total}"></progress>'
        return f"<div>{bar} {html.escape(str(self))}</div>"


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
        return str(self.tally())

    def tally(self) -> Tally:
        parts = [
            f"{self.snapshots_done:,}/{self.snapshots:,} snapshots",
            f"{self.runs_done:,}/{self.runs:,} runs",
        ]
        if self.runs_failed:
            parts.append(f"{self.runs_failed:,} failed")
        if self.workers is not None and (self.runs_remaining or self.runs_running):
            parts.append(format_count(self.workers, "worker") if self.workers else "no workers yet")
            if self.jobs_waiting:
                parts.append(f"{format_count(self.jobs_waiting, 'job')} waiting in the queue")
            if self.seconds_left is not None:
                parts.append(f"about {format_duration(self.seconds_left)} left")
        return Tally(self.snapshots_done, self.snapshots, ", ".join(parts), self.notice)


def format_count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_duration(seconds: float) -> str:
    """
    >>> [format_duration(s) for s in (0.2, 100, 9000, 4e5)]
    ['1 s', '2 min', '2.5 h', '4.6 days']
    """
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:.1f} days"
