"""How far one driver goes: ``python -m benchmarks.scale``. It takes about five minutes."""

import logging
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from distributed import Client, LocalCluster, get_task_stream

import cidflow
from cidflow.core.typing import Array
from cidflow.engine.driver import Driver
from cidflow.engine.task_queue import AnyTask
from cidflow.engine.tasks import TaskResult
from cidflow.sources.slice_context import SliceOutput, SnapshotReport

THREADS = 500
DENSITIES, SEEDS, TIMES = 246, 6, 60


class Sleeper(cidflow.models.CustomModel):
    """A stand-in that needs no core. It records when it woke and how long it has slept."""

    nap: float = 1.0
    observables: ClassVar[dict[str, str]] = {"woke": "time of day"}

    @property
    def shape(self) -> tuple[int, ...]:
        return (16,)

    def start(self, density: float, rng: np.random.Generator) -> dict[str, Any]:
        return {"grid": rng.random(16) < density, "woke": np.nan}

    def cycle(self, state: dict[str, Any], rng: np.random.Generator) -> None:
        time.sleep(self.nap)
        state["woke"] = time.time()

    def observe(self, state: dict[str, Array]) -> dict[str, Any]:
        return state


def paper_shape(nap: float, seeds: int = SEEDS, times: int = TIMES) -> cidflow.Sweep:
    density = {"start": 0.3, "stop": 0.95, "num": DENSITIES}
    return cidflow.Sweep(Sleeper(nap=nap), density=density, time=range(times), seed=seeds)


def instant_report(task: AnyTask) -> TaskResult[SliceOutput]:
    snapshot = SnapshotReport({"woke": 0.0}, {"cid": 1, "cid_raw": 1, "factors": 1})
    return TaskResult(SliceOutput(dict.fromkeys(task.spec.request.times, snapshot)))


def driver_alone(root: Path, seeds: int) -> tuple[float, float]:
    """The seconds to the first task, and to the last, if tasks took no time."""
    started = time.perf_counter()
    driver = Driver(paper_shape(0, seeds)._plan, root)
    planned = time.perf_counter()
    while task := driver.schedule.next_task():
        driver.schedule.on_result(task, instant_report(task))
    driver.close()
    return planned - started, time.perf_counter() - started


def growth(folder: Path) -> None:
    driver_alone(folder / "warm", 1)
    for seeds in (SEEDS, 10 * SEEDS):
        plan, total = driver_alone(folder / f"timed{seeds}", seeds)
        tracemalloc.start()
        driver_alone(folder / f"traced{seeds}", seeds)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        runs = DENSITIES * seeds
        print(
            f"{runs:,} runs: planned in {plan:.2f} s; driven in {total:.2f} s; peak {peak:.1f} MB"
        )


def occupancy(root: Path, client: Client, nap: float) -> None:
    """Busy means asleep in the model: all else, writing and compressing too, counts as idle."""
    started = time.time()
    woke = cidflow.run(paper_shape(nap), root, client, progress=False).woke.values
    wall = time.time() - started
    woke = woke[np.isfinite(woke)]
    print(f"First run under way after {woke.min() - nap - started:.1f} s")
    print(f"{THREADS} threads busy: {len(woke) * nap / THREADS / wall:.1%} of all {wall:.0f} s")
    started = time.perf_counter()
    cidflow.open_results(root).load(scheduler="synchronous")
    print(f"Results opened and loaded in {time.perf_counter() - started:.2f} s")
    files = sum(path.is_file() for path in root.rglob("*"))
    print(f"Files: {files:,}; folders: {sum(path.is_dir() for path in root.rglob('*')):,}")


def saturation(root: Path, client: Client) -> None:
    started, cpu = time.perf_counter(), time.process_time()
    with get_task_stream(client) as stream:
        cidflow.run(paper_shape(0, times=1), root, client, progress=False)
    wall, cpu, tasks = time.perf_counter() - started, time.process_time() - cpu, len(stream.data)
    print(
        f"Empty tasks: {tasks / wall:.0f} a second; driver and scheduler {cpu / tasks:.1e} s each"
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*not a pure function")  # It records the time, on purpose.
    with tempfile.TemporaryDirectory() as name:
        growth(Path(name))
        with (
            LocalCluster(
                n_workers=4,
                threads_per_worker=THREADS // 4,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            saturation(Path(name, "empty"), client)
            occupancy(Path(name, "paper"), client, nap=1.0)
