"""Kill workers and drivers at random, and count what differs from an undisturbed run.

The tests run a short version. For a long one: ``python -m tests.engine.chaos KILLS [SEED]``.
"""

import contextlib
import dataclasses
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

import cidflow
from cidflow.engine.driver import Driver
from cidflow.engine.tasks import simulate
from cidflow.store.verification import verify
from tests.helpers import contents, drive, start_cli

MODELS = """
[models.manna]
size = 48
[models.clg]
size = 2000
[models.randorg]
size = 12
[models.abp]
size = 10
dt = 0.1
[models.sleeper]
kind = "tests.user_models:Sleeper"
nap = 0.0005
"""


def sweep_file(folder, stage):
    """Each stage extends the one before: with a density, an earlier time, and now and then more."""
    densities = [round(0.8 - 0.01 * n, 2) for n in range(stage + 1)]
    times = sorted({0, 400 + 100 * (stage // 4), *(300 - 7 * n for n in range(stage + 1))})
    path = folder / f"stage{stage}.toml"
    path.write_text(
        f"seed = {1 + min(stage // 3, 1)}\ndensity = {densities}\ntime = {times}\n{MODELS}"
    )
    return path


def disturb(driver, rng, kills):
    harm = rng.choice(["worker", "worker", "driver"])
    workers = wait_while_running(driver, psutil.Process(driver.pid).children)
    time.sleep(rng.uniform(0, 2.5))
    if driver.poll() is not None or not workers:
        return
    with contextlib.suppress(psutil.NoSuchProcess):
        victim = rng.choice(workers)
        if harm == "worker":
            victim.kill()
        else:
            driver.kill()
            driver.wait()
        kills[harm] += 1


def wait_while_running(driver, condition):
    while driver.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            if value := condition():
                return value
        time.sleep(0.0005)
    return None


def run_chaos(folder, least_kills, seed):
    rng, store, kills, stale = random.Random(seed), folder / "chaos.zarr", Counter(), []
    stage = 0

    def start():
        arguments = ("run", sweep, "--store", store, "--workers", 2, "--slice-seconds", 0.05)
        return start_cli(*arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    while True:
        sweep = sweep_file(folder, stage)
        if stage:  # Kill the driver once it has begun to rewrite the metadata.
            metadata = store / rng.choice(["results/cid", "results/time", "snapshots/clg/grid"])
            before, driver = (metadata / "zarr.json").read_bytes(), start()
            wait_while_running(driver, lambda: (metadata / "zarr.json").read_bytes() != before)  # noqa: B023
            driver.kill()
            driver.wait()
            kills["driver, extending"] += 1
        with contextlib.closing(Driver(cidflow.Sweep.load(sweep)._plan, store)) as planner:
            stale += [planner.schedule.next_task().order for _ in range(3)]
        driver = start()
        while driver.poll() != 0:
            assert driver.returncode in (None, -9), "a driver failed"
            if driver.returncode:
                driver = start()
            if sum(kills.values()) < least_kills:
                disturb(driver, rng, kills)
            else:
                time.sleep(0.3)
            # A task of an earlier driver finishes now, as if its lease had been slow to vanish.
            order = rng.choice(stale)
            late = dataclasses.replace(order, lease=sweep, rebuild=frozenset(order.times))
            assert simulate(late).error is None
        if sum(kills.values()) >= least_kills and stage:
            break
        stage += 1

    for earlier in range(stage, -1, -1):
        drive(cidflow.Sweep.load(sweep_file(folder, earlier)), folder / "calm.zarr")
    found, expected = contents(store), contents(folder / "calm.zarr")
    compared = differing = 0
    for name, dataset in expected.items():
        for key, ours in dataset.items():
            theirs = found[name][key]
            compared += int(ours.count())
            differing += int(((ours != theirs) & (ours.notnull() | theirs.notnull())).sum())
    return kills, compared, differing, verify(store)[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        kills, compared, differing, damage = run_chaos(
            Path(folder), int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
        )
    print(f"{dict(kills)}; {differing} of {compared:,} values lost or differing; damage: {damage}")
    sys.exit(bool(differing or damage))
