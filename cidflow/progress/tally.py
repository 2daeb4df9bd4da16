"""The progress of a sweep: as counts (`Progress`), and as a display shows it (`Tally`)."""

import html
from dataclasses import dataclass

from cidflow.core.formatting import format_count, format_duration


@dataclass(frozen=True)
class Tally:
    """The content of a progress display: a bar filled to `done` out of `total`, and its text."""

    done: int
    total: int
    text: str
    notice: str = ""
    """An explanation of any delay, which is shown in parentheses after the text."""

    def __str__(self) -> str:
        return f"{self.text} ({self.notice})" if self.notice else self.text

    def html(self) -> str:
        """Return the bar and its text as HTML."""
        bar = f'<progress value="{self.done}" max="{self.total}"></progress>'
        return f"<div>{bar} {html.escape(str(self))}</div>"


@dataclass(frozen=True)
class Progress:
    """The numbers of runs and snapshots of a sweep by state, and the state of its workers.

    A running driver writes these fields to a status file, so their names are part of the store
    format.
    """

    runs: int
    runs_done: int
    runs_running: int
    runs_failed: int
    snapshots: int
    snapshots_done: int
    core_seconds_left: float | None = None
    """A rough forecast from the pace of each run's latest slice; None before there is one."""
    workers: int | None = None
    """The number of worker threads; None if no driver is running."""
    jobs_waiting: int = 0
    """The number of batch jobs that are still in the queue."""
    notice: str = ""
    """Why those jobs wait, or what else is delaying the sweep."""

    @property
    def runs_remaining(self) -> int:
        """The number of runs that are neither done, running nor failed."""
        return self.runs - self.runs_done - self.runs_running - self.runs_failed

    @property
    def seconds_left(self) -> float | None:
        """The forecast of the remaining wall time; None without a cost estimate or a worker."""
        busy_threads = min(self.workers or 0, self.runs_remaining + self.runs_running)
        if self.core_seconds_left is None or not busy_threads:
            return None
        return self.core_seconds_left / busy_threads

    def __str__(self) -> str:
        return str(self.tally())

    def tally(self) -> Tally:
        """Summarize the progress for a display, with a bar that counts snapshots."""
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
        return Tally(
            done=self.snapshots_done,
            total=self.snapshots,
            text=", ".join(parts),
            notice=self.notice,
        )
