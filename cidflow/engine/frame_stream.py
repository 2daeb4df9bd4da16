"""Measuring frames that only this process can read, in order and with few in memory at once.

This serves `measure_files`, which has no store. The frames are read here, and only their grids
are sent to the workers.
"""

import contextlib
import functools
import itertools
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cidflow.core.errors import CidflowError
from cidflow.core.formatting import format_count
from cidflow.core.typing import Array
from cidflow.core.validation import error_context
from cidflow.engine.retry_policy import RetryState
from cidflow.engine.task_queue import SliceLimits, Task, TaskHandler, TaskQueue
from cidflow.engine.tasks import ProbeSpec, TaskResult, probe
from cidflow.measure.estimators import Estimate, estimate
from cidflow.progress.displays import Display
from cidflow.progress.tally import Progress, Tally
from cidflow.readers.frames import Particles
from cidflow.readers.series import QuantizedFrame, Series
from cidflow.sweep.measurements import Compression

if TYPE_CHECKING:
    from cidflow.clusters.pool import Pool

# The limits on the frames that have been read but not yet yielded.
_MAX_PENDING_BYTES = 2**30
_MAX_PENDING_FRAMES = 256

Measured = tuple[QuantizedFrame, list[Estimate]]
"""A frame, and its estimate by each compression."""

_FrameTask = Task[ProbeSpec, QuantizedFrame, Any]


def measure_series(
    series: Series,
    compressions: list[Compression],
    start_pool: "Callable[[], Pool] | None",
    display: Display,
) -> Iterator[Measured]:
    """Yield each frame with its estimates. Without `start_pool`, they are computed here."""
    frames = 0

    def tally() -> Tally:
        files = f"{series.files_done:,}/{format_count(len(series.paths), 'file')}"
        text = f"{format_count(frames, 'frame')}, {files}"
        return Tally(series.files_done, len(series.paths), text)

    with contextlib.ExitStack() as stack:
        stack.callback(lambda: display.close(tally()))
        display.refresh(tally)
        stream: Iterable[Measured]
        if start_pool is None:
            stream = ((frame, _estimate(frame.grid, frame.place, compressions)) for frame in series)
        else:
            pool = stack.enter_context(contextlib.closing(start_pool()))
            queue = _FrameQueue(_FrameHandler(series, compressions))
            stream = stack.enter_context(contextlib.closing(queue.run_on(pool)))
        for measured in stream:
            frames += 1
            display.refresh(tally)
            yield measured


def _estimate(grid: Array, place: str, compressions: list[Compression]) -> list[Estimate]:
    with error_context(place):
        return [estimate(grid, method.estimator, method.scan) for method in compressions]


class _FrameHandler(TaskHandler[ProbeSpec, QuantizedFrame, Any]):
    """Makes a task of each frame as it is read, and gives back the answers in the same order."""

    def __init__(self, series: Series, compressions: list[Compression]) -> None:
        self._frames, self._compressions = iter(series), compressions
        self._next_frame = next(self._frames, None)
        self._numbers = itertools.count()
        self._pending: deque[_FrameTask] = deque()
        self._requeued: deque[_FrameTask] = deque()
        self._answers: dict[_FrameTask, list[Estimate] | CidflowError] = {}

    @property
    def is_exhausted(self) -> bool:
        """Whether every frame has been read and yielded."""
        return self._next_frame is None and not self._pending

    @property
    def unfinished(self) -> int:
        """The number of unanswered frames. While more are to be read, it is taken to be large."""
        unread = 0 if self._next_frame is None else _MAX_PENDING_FRAMES
        return len(self._pending) - len(self._answers) + unread

    def pop_answered(self) -> Iterator[Measured]:
        """Yield the earliest pending frames, as far as they have their answers."""
        while self._pending and self._pending[0] in self._answers:
            task = self._pending.popleft()
            answer = self._answers.pop(task)
            if isinstance(answer, CidflowError):
                raise answer
            yield task.subject, answer

    def next_task(self, limits: SliceLimits) -> _FrameTask | None:
        if self._requeued:
            return self._requeued.popleft()
        frame = self._next_frame
        if frame is None:
            return None
        if len(self._pending) > min(_MAX_PENDING_FRAMES, _MAX_PENDING_BYTES // _size_of(frame)):
            return None
        function = functools.partial(_estimate, frame.grid, frame.place, self._compressions)
        task = Task(
            function=probe,
            spec=ProbeSpec(lease=None, probe=function),
            name=("compress-frames", str(next(self._numbers))),
            retry_state=RetryState(),
            subject=frame,
            handler=self,
        )
        self._pending.append(task)
        self._next_frame = next(self._frames, None)
        return task

    def requeue(self, task: _FrameTask) -> None:
        self._requeued.append(task)

    def accept(self, task: _FrameTask, result: TaskResult[Any]) -> None:
        if result.output is not None:
            self._answers[task] = result.output

    def give_up(self, task: _FrameTask, reason: str) -> None:
        self._answers[task] = CidflowError(f"{task.subject.place}: {reason}")


class _FrameQueue(TaskQueue):
    """The queue of frames. For the dispatcher it also plays a driver, one that has no store."""

    lease: Path | None = None
    cancelled_at: float | None = None

    def __init__(self, handler: _FrameHandler) -> None:
        super().__init__([handler])
        self.schedule = self
        self._handler = handler

    def run_on(self, pool: "Pool") -> Generator[Measured, None, None]:
        """Yield each frame with the estimates that the pool's workers compute."""
        from cidflow.engine.dispatcher import Dispatcher

        with contextlib.closing(Dispatcher[_FrameQueue](pool)) as dispatcher:
            dispatcher.add(self)
            while not self._handler.is_exhausted:
                with warnings.catch_warnings():
                    # Dask suggests scattering, but a scattered grid is lost with its worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    ended = dispatcher.turn()
                for _, error in ended:
                    if error is not None:
                        raise error
                yield from self._handler.pop_answered()

    @property
    def unfinished(self) -> int:
        return self._handler.unfinished

    def progress(self) -> Progress:
        return Progress(
            runs=self.unfinished,
            runs_done=0,
            runs_running=0,
            runs_failed=0,
            snapshots=0,
            snapshots_done=0,
        )

    def explain(self, error: OSError) -> CidflowError:
        return CidflowError(str(error))

    def save(self, progress: Progress) -> None:
        """Do nothing, as there is no store."""

    def end(self, error: CidflowError | None) -> None:
        """Do nothing, as there is no store."""

    def close(self) -> None:
        """Do nothing, as there is no store."""


def _size_of(frame: QuantizedFrame) -> int:
    """Return the bytes that a frame and its grid hold."""
    data = frame.frame.positions if isinstance(frame.frame, Particles) else frame.frame.values
    return frame.grid.nbytes + data.nbytes
