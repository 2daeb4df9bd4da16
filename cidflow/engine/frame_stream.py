"""Measuring frames that only this process can read: in order, with few in memory at once."""

import contextlib
import functools
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cidflow.core.errors import CidflowError
from cidflow.core.validation import error_context
from cidflow.core.version import __version__
from cidflow.engine.task_queue import RetryState, Task, TaskQueue
from cidflow.engine.tasks import Errand, Report, answer
from cidflow.measure.estimators import Estimate, estimate
from cidflow.progress.displays import Display
from cidflow.progress.tally import Progress, Tally, format_count
from cidflow.readers.frames import Particles
from cidflow.readers.series import Quantized, Series
from cidflow.sweep.measurements import Compression

if TYPE_CHECKING:
    from cidflow.clusters.pool import Pool

_MOST_BYTES = 2**30
_MOST_FRAMES = 256

Measured = tuple[Quantized, list[Estimate]]


def measure_series(
    series: Series,
    recipes: list[Compression],
    start_pool: "Callable[[], Pool] | None",
    display: Display,
) -> Iterator[Measured]:
    """Each frame with an estimate by each recipe. Workers need not see the files."""
    with contextlib.ExitStack() as stack:
        frames = 0

        def progress() -> Tally:
            files = f"{series.files_done:,}/{format_count(len(series.paths), 'file')}"
            return Tally(
                series.files_done, len(series.paths), f"{format_count(frames, 'frame')}, {files}"
            )

        stack.callback(lambda: display.close(progress()))
        display.offer(progress)
        if start_pool is None:
            stream: Iterable[Measured] = ((q, _estimates(q.grid, q.place, recipes)) for q in series)
        else:
            pool = stack.enter_context(contextlib.closing(start_pool()))
            stream = stack.enter_context(contextlib.closing(_Stream(series, recipes).through(pool)))
        for measured in stream:
            frames += 1
            display.offer(progress)
            yield measured


def _estimates(grid: Any, place: str, recipes: list[Compression]) -> list[Estimate]:
    with error_context(place):
        return [estimate(grid, recipe.estimator, recipe.scan) for recipe in recipes]


class _Stream(TaskQueue):
    """A dispatcher's client, like a sweep's driver, but with no store."""

    lease: Path | None = None
    cancelled_at: float | None = None

    def __init__(self, series: Series, recipes: list[Compression]) -> None:
        super().__init__()
        self.schedule = self
        self._items, self._recipes = iter(series), recipes
        self._coming = next(self._items, None)
        self._open: deque[Task] = deque()
        self._again: deque[Task] = deque()
        self._answers: dict[Task, Any] = {}

    def through(self, pool: "Pool") -> Generator[Measured, None, None]:
        from cidflow.engine.dispatcher import Dispatcher

        with contextlib.closing(Dispatcher[_Stream](pool)) as dispatcher:
            dispatcher.add(self)
            while self._coming or self._open:
                with warnings.catch_warnings():  # Scattering would lose a grid with its worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    ended = dispatcher.turn()
                if ended and (error := ended[0][1]):
                    raise error
                while self._open and self._open[0] in self._answers:
                    task = self._open.popleft()
                    if isinstance(found := self._answers.pop(task), CidflowError):
                        raise found
                    yield task.subject, found

    @property
    def unfinished(self) -> int:
        return len(self._open) - len(self._answers) + _MOST_FRAMES * (self._coming is not None)

    def progress(self) -> Progress:
        return Progress(self.unfinished, 0, 0, 0, 0, 0)

    def save(self, progress: Progress) -> None:
        """There is nothing to save, here or at the end."""

    def end(self, error: CidflowError | None) -> None: ...

    def close(self) -> None: ...

    def explain(self, error: OSError) -> CidflowError:
        return CidflowError(str(error))

    def _next(self, shortest: float, longest: float) -> Task | None:
        if self._again:
            return self._again.popleft()
        item = self._coming
        if item is None or len(self._open) > min(_MOST_FRAMES, _MOST_BYTES // _bytes(item)):
            return None
        question = functools.partial(_estimates, item.grid, item.place, self._recipes)
        name = "compress-frames", f"{next(self._order)}"
        self._open.append(
            Task(answer, Errand(None, __version__, question), name, RetryState(), item)
        )
        self._coming = next(self._items, None)
        return self._open[-1]

    def _requeue(self, task: Task) -> None:
        self._again.append(task)

    def _take(self, task: Task, report: Report) -> None:
        if not report.error:
            self._answers[task] = report.answer

    def _give_up(self, task: Task, why: str) -> None:
        self._answers[task] = CidflowError(f"{task.subject.place}: {why}")


def _bytes(item: Quantized) -> int:
    frame = item.frame
    return (
        item.grid.nbytes
        + (frame.positions if isinstance(frame, Particles) else frame.values).nbytes
    )
