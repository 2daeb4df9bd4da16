"""Kill workers, programs and drivers at random, and count what differs from an undisturbed run.

The tests run a short version. For a long one: ``python -m tests.engine.chaos KILLS [SEED]``.
"""

import asyncio
import contextlib
import functools
import itertools
import logging
import multiprocessing
import random
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, LocalCluster, Worker

import cidflow
from cidflow.clusters.factory import choose_pool
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.engine.runner import run_to_end
from cidflow.engine.tasks import SliceSpec, simulate
from cidflow.steering.options import create_driver
from cidflow.store.maintenance.verification import verify
from cidflow.store.status_files import FAILURES
from tests.helpers import as_if_damaged, assert_one_trajectory, drive, toy_table, write_sweep

MODELS = {
    "manna": {"size": 48},
    "clg": {"size": 2000},
    "randorg": {"size": 12},
    "abp": {"size": 10, "dt": 0.1},
    "sleeper": {"kind": "tests.user_models:Sleeper", "nap": 0.0005},
    "lab": {"kind": "files", "pattern": "runs/{density}.npy", "read": {"dimensions": 2}},
}
KEEPS = [None, None, "last", "none"]
STAGES_A_STORE = 6
KILLS_A_STAGE = 25  # Or a slow machine would spend them all on one stage, which never gets on.


def sweep_file(folder, stage, keep):
    """Each stage extends the one before: with a density, an earlier time, and now and then more."""
    densities = [round(0.8 - 0.01 * n, 2) for n in range(stage + 1)]
    times = sorted({0, 400 + 100 * (stage // 4), *(300 - 7 * n for n in range(stage + 1))})
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    if not (path := folder / f"runs/{densities[-1]}.npy").exists():
        np.save(path, np.random.default_rng(stage).integers(3, size=(20, 32, 32)))
    toy = toy_table("nap=0.2", time=list(range(stage + 3)))
    toy["command"] = [word.replace("{noise}", "{density}") for word in toy["command"]]
    keys = {"seed": 1 + min(stage // 3, 1), "density": densities, "time": times}
    keys |= {"keep": keep} if keep else {}
    return write_sweep(folder, {**MODELS, "toy": toy}, **keys).rename(folder / f"{stage}.toml")


def drive_on(address, sweep, store):
    """In a process of its own. That is forked, as are the workers, so a kill costs little."""
    warnings.simplefilter("ignore")
    with Client(address) as client:
        plan = validate_against_store(cidflow.Sweep.load(sweep), store, trial=False)
        run_to_end(create_driver(plan, store, 0.05, None), choose_pool(client), progress=False)


def work_for(address):
    async def work():
        async with Worker(address, nthreads=1, dashboard_address=None, memory_limit=0) as worker:
            await worker.finished()

    logging.disable(logging.CRITICAL)
    asyncio.run(work())


def forked(target, *arguments):
    process = multiprocessing.get_context("forkserver").Process(target=target, args=arguments)
    process.start()
    return process


class Cluster:
    """It replaces its own workers, as Dask's nannies give up under so many kills."""

    def __init__(self):
        multiprocessing.set_forkserver_preload(["tests.engine.warm"])
        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
        self._own = LocalCluster(n_workers=0, scheduler_kwargs={"allowed_failures": 0}, **options)
        self.address, self.workers = self._own.scheduler_address, []

    def revive(self):
        assert {worker.exitcode for worker in self.workers} <= {None, -9}
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        self.workers += [forked(work_for, self.address) for _ in range(2 - len(self.workers))]

    def close(self):
        for worker in self.workers:
            worker.kill()
            worker.join()
        self._own.close()


def disturb(driver, cluster, rng, kills):
    harm = rng.choice(["worker", "worker", "program", "driver"])
    time.sleep(rng.uniform(0, 1))
    with contextlib.suppress(psutil.NoSuchProcess, IndexError):
        victims = [
            psutil.Process(p.pid) for p in ([driver] if harm == "driver" else cluster.workers)
        ]
        if harm == "program":  # It is there only now and then.
            victims = [child for worker in victims for child in worker.children()]
        if driver.is_alive():
            rng.choice(victims).kill()
            kills[harm] += 1
    if harm == "driver":
        driver.join()


def disturbed_store(folder, cluster, least_kills, keep, rng, kills):
    """Extend a store stage by stage, under fire. Returns the last stage."""
    store, stale = folder / "chaos.zarr", []

    def start():
        return forked(drive_on, cluster.address, sweep, store)

    for stage in range(STAGES_A_STORE):
        sweep = sweep_file(folder, stage, keep)
        if stage:  # Kill the driver once it has begun to rewrite the metadata.
            metadata = store / rng.choice(["results/cid", "results/time", "snapshots/clg/grid"])
            before, driver = (metadata / "zarr.json").read_bytes(), start()
            while driver.is_alive() and (metadata / "zarr.json").read_bytes() == before:
                time.sleep(0.0005)
            driver.kill()
            driver.join()
            kills["driver, extending"] += 1
        with contextlib.closing(Driver(cidflow.Sweep.load(sweep)._plan, store)) as planner:
            orders = (task.spec for task in iter(planner.schedule.next_task, None))
            stale += [order for order in orders if isinstance(order, SliceSpec)][-6:]
        driver, enough = start(), min(least_kills, kills.total() + KILLS_A_STAGE)
        while driver.exitcode != 0:
            cluster.revive()
            if driver.exitcode:
                # A run that keeps losing its worker is given up, and the next driver retries.
                given_up = [failure.traceback for failure in FAILURES.read(store)]
                assert driver.exitcode == -9 or (
                    given_up and all("died" in why for why in given_up)
                )
                driver = start()
            if kills.total() < enough:
                disturb(driver, cluster, rng, kills)
            else:
                time.sleep(0.3)
            # A task of an earlier driver finishes now, as if its lease had been slow to vanish.
            order = rng.choice(stale)
            late = as_if_damaged(order, lease=sweep)
            assert simulate(late).error is None
        if kills.total() >= least_kills and stage:
            break
    return stage


def values_of(store):
    """All but the program's, which no other run would repeat."""
    results = cidflow.open_results(store).drop_sel(model="toy")
    found = {"results": results}
    for label in results.model.values:
        with contextlib.suppress(cidflow.InputError):  # It has kept none.
            stack = cidflow.open_snapshots(store, label)
            kept = stack.get("kept", stack.done).all(["density", "seed"])
            found[label] = stack.isel(time=kept.values)
    return {name: data.load(scheduler="synchronous") for name, data in found.items()}


def run_chaos(folder, least_kills, seed, say=lambda text: None):
    rng, kills, compared, differing, damage = random.Random(seed), Counter(), 0, 0, []
    for number, keep in enumerate(itertools.cycle(KEEPS)):
        own = folder / str(number)
        with contextlib.closing(Cluster()) as cluster:
            last = disturbed_store(own, cluster, least_kills, keep, rng, kills)
        drive(cidflow.Sweep.load(own / f"{last}.toml"), own / "calm.zarr")
        for earlier in range(last):
            drive(cidflow.Sweep.load(own / f"{earlier}.toml"), own / "calm.zarr")
        found = values_of(own / "chaos.zarr")
        for name, dataset in values_of(own / "calm.zarr").items():
            for key, ours in dataset.items():
                theirs = found[name][key].reindex_like(ours)
                compared += int(ours.count())
                differing += int(((ours != theirs) & (ours.notnull() | theirs.notnull())).sum())
        if keep is None:
            assert_one_trajectory(own / "chaos.zarr", "toy")
        assert cidflow.Job(own / "chaos.zarr").status().state == "done"
        damage += verify(own / "chaos.zarr")[0]
        say(
            f"{dict(kills)}; {differing} of {compared:,} values lost or differing; damage: {damage}"
        )
        if kills.total() >= least_kills:
            break
    return kills, compared, differing, damage


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        arguments = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
        *_, differing, damage = run_chaos(
            Path(folder), *arguments, functools.partial(print, flush=True)
        )
    sys.exit(bool(differing or damage))
