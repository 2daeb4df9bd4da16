"""Kill workers, programs and drivers at random, and count what differs from an undisturbed run.

The tests run a short version. For a long one: ``python -m tests.engine.chaos KILLS [SEED]``.
"""

import contextlib
import dataclasses
import functools
import itertools
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import cidflow
from cidflow.engine.driver import Driver
from cidflow.engine.tasks import SliceOrder, simulate
from cidflow.store.verification import verify
from tests.helpers import assert_one_trajectory, drive, start_cli, toy_table, write_sweep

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


def disturb(driver, rng, kills):
    harm, process = (
        rng.choice(["worker", "worker", "program", "driver"]),
        psutil.Process(driver.pid),
    )
    wait_while_running(driver, lambda: len(process.children()) > 1)  # and not the trial run alone
    time.sleep(rng.uniform(0, 2.5))
    with contextlib.suppress(psutil.NoSuchProcess, IndexError):
        victims = [process] if harm == "driver" else process.children()
        if harm == "program":  # It is there only now and then.
            victims = [child for worker in victims for child in worker.children()]
        if driver.poll() is None:
            rng.choice(victims).kill()
            kills[harm] += 1
    if harm == "driver":
        driver.wait()


def wait_while_running(driver, condition):
    while driver.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            if value := condition():
                return value
        time.sleep(0.0005)
    return None


def disturbed_store(folder, least_kills, keep, rng, kills):
    """Extend a store stage by stage, under fire. Returns the last stage."""
    store, stale = folder / "chaos.zarr", []

    def start():
        arguments = ("run", sweep, "--store", store, "--workers", 2, "--slice-seconds", 0.05)
        return start_cli(*arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    for stage in range(STAGES_A_STORE):
        sweep = sweep_file(folder, stage, keep)
        if stage:  # Kill the driver once it has begun to rewrite the metadata.
            metadata = store / rng.choice(["results/cid", "results/time", "snapshots/clg/grid"])
            before, driver = (metadata / "zarr.json").read_bytes(), start()
            wait_while_running(driver, lambda: (metadata / "zarr.json").read_bytes() != before)  # noqa: B023
            driver.kill()
            driver.wait()
            kills["driver, extending"] += 1
        with contextlib.closing(Driver(cidflow.Sweep.load(sweep)._plan, store)) as planner:
            orders = (task.order for task in iter(planner.schedule.next_task, None))
            stale += [order for order in orders if isinstance(order, SliceOrder)][-6:]
        driver = start()
        while driver.poll() != 0:
            assert driver.returncode in (None, -9), "a driver failed"
            if driver.returncode:
                driver = start()
            if kills.total() < least_kills:
                disturb(driver, rng, kills)
            else:
                time.sleep(0.3)
            # A task of an earlier driver finishes now, as if its lease had been slow to vanish.
            order = rng.choice(stale)
            late = dataclasses.replace(order, lease=sweep, rebuild=frozenset(order.times))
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
        last = disturbed_store(own, least_kills, keep, rng, kills)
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
