"""One driver and a thousand workers: ``python -m benchmarks.connections [WORKERS]``.

Each worker has its own TLS connections to the driver's scheduler, as a batch job's would. They
share a few processes, and run a stand-in that sleeps. The soft limit on open files is 1024.
"""

import asyncio
import contextlib
import logging
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed import Worker

import cidflow
from benchmarks.scale import Sleeper
from cidflow.clusters.local import LocalPool
from cidflow.clusters.security import load_keys
from cidflow.clusters.worker import LOW_OVERHEAD_CONFIG
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.engine.runner import drive
from cidflow.progress.displays import Display

PROCESSES = 4
NAP, NAPS = 30.0, 4


class Crowd(LocalPool):
    """Our own scheduler, with workers that are started here."""

    most_files = 0

    def _scale(self, threads: dict[str, int], runs: int) -> None:
        self.most_files = max(self.most_files, psutil.Process().num_fds())


async def host(address: str, keys: Path, workers: int) -> None:
    # So many workers' checks of their one process would use up the machine.
    dask.config.set({**LOW_OVERHEAD_CONFIG, "distributed.admin.tick.interval": "20s"})
    dask.config.set({"distributed.admin.system-monitor.interval": "60s"})
    logging.disable(logging.ERROR)
    options = {"host": "127.0.0.1", "protocol": "tls", "dashboard_address": "127.0.0.1:0"}
    for _ in range(workers):
        await Worker(
            address,
            nthreads=1,
            memory_limit=0,
            security=load_keys(keys),
            local_directory=str(keys),
            **options,
        )
    await asyncio.to_thread(sys.stdin.read)


def main(workers: int, root: Path) -> None:
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    sweep = cidflow.Sweep(Sleeper(nap=NAP), density=[0.5], time=range(NAPS + 1), seed=workers)
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(contextlib.closing(Crowd()))
        command = [sys.executable, "-m", __spec__.name, pool.address, pool.folder]
        for _ in range(PROCESSES):
            process = subprocess.Popen([*command, str(workers // PROCESSES)], stdin=subprocess.PIPE)
            stack.enter_context(process)
            stack.callback(process.kill)
        pool.client.wait_for_workers(workers)
        pool.close, started, cpu = lambda: None, time.time(), time.process_time()
        stack.callback(Crowd.close, pool)
        drive(
            Driver(validate_against_store(sweep, root, trial=False), root), lambda: pool, Display()
        )
        wall, cpu = time.time() - started, time.process_time() - cpu
        print(f"{len(pool.client.nthreads()):,} workers; at most {pool.most_files:,} open files")
    naps = np.isfinite(cidflow.open_results(root).woke.values).sum()
    print(f"{naps:,} naps in {wall:.0f} s: busy for {naps * NAP / workers / wall:.0%} of it")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Driver and scheduler: {cpu / wall:.0%} of a core, and {memory:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[2:]:
        asyncio.run(host(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(int(sys.argv[1]) if sys.argv[1:] else 1000, Path(folder))
