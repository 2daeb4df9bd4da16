"""Measuring a stream of grids in order, here or on a cluster, with few in memory at once."""

import contextlib
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from cidflow.core.errors import CidflowError
from cidflow.core.validation import at
from cidflow.measure.estimators import Estimate, estimate
from cidflow.progress.displays import Display
from cidflow.progress.tally import Tally, count
from cidflow.readers.series import Quantized, Series
from cidflow.sweep.plan import Method

if TYPE_CHECKING:
    from cidflow.clusters.pool import Pool

_RETRIES = 3
_MOST_BYTES = 2**30

Measured = tuple[Quantized, list[Estimate]]


def measure_series(
    series: Series, methods: list[Method], start_pool: "Callable[[], Pool] | None", display: Display
) -> Iterator[Measured]:
    """Each frame with an estimate by each method. Workers need not see the files."""
    with contextlib.ExitStack() as stack:
        frames = 0

        def progress() -> Tally:
            files = f"{series.files_done:,}/{count(len(series.paths), 'file')}"
            return Tally(series.files_done, len(series.paths), f"{count(frames, 'frame')}, {files}")

        stack.callback(lambda: display.close(progress()))
        display.offer(progress)
        if start_pool is None:
            stream: Iterable[Measured] = ((q, _estimates(q.grid, q.place, methods)) for q in series)
        else:
            stream = _on_cluster(
                series, methods, stack.enter_context(contextlib.closing(start_pool()))
            )
        for measured in stream:
            frames += 1
            display.offer(progress)
            yield measured


def _estimates(grid: Any, place: str, methods: list[Method]) -> list[Estimate]:
    with at(place):
        return [estimate(grid, method.estimator, method.scan) for method in methods]


def _on_cluster(series: Series, methods: list[Method], pool: "Pool") -> Iterator[Measured]:
    from distributed import KilledWorker

    flying: deque[tuple[Quantized, Any]] = deque()
    threads, next_tend = 0, 0.0

    def submit(item: Quantized) -> Any:
        with warnings.catch_warnings():  # Scattering instead would lose the grid with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return pool.client.submit(_estimates, item.grid, item.place, methods, pure=False)

    def oldest() -> Measured:
        nonlocal threads, next_tend
        (item, future), deaths = flying.popleft(), 0
        while True:
            if time.monotonic() > next_tend:
                threads, next_tend = pool.tend([], 2 * len(flying) + 2), time.monotonic() + 0.25
            try:
                return item, future.result(timeout=0.25)
            except TimeoutError:
                continue
            except KilledWorker:
                if (deaths := deaths + 1) > _RETRIES:
                    raise CidflowError(f"{item.place}: it keeps killing its worker") from None
                future = submit(item)

    for item in series:
        flying.append((item, submit(item)))
        while flying and len(flying) > min(2 * threads + 2, _MOST_BYTES // item.grid.nbytes):
            yield oldest()
    while flying:
        yield oldest()
