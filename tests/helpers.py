"""What several test modules need."""

import contextlib
import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from unittest import mock

import xarray as xr

import cidflow
from cidflow.engine.preflight import validate_against_store
from cidflow.models.protocol import Dynamics
from cidflow.steering.options import Goal, create_driver

PROJECT = Path(__file__).parents[1]
os.environ["PYTHONPATH"] = str(PROJECT)  # so that subprocesses can import the tests' models


def start(model, value, seed):
    return Dynamics(model).start(value, seed)


def advance(model, state, until, budget=2**20):
    dynamics = Dynamics(model)
    while not dynamics.advance(state, until, budget):
        pass
    return dynamics.snapshot(state)


def drive(sweep, root, slice_seconds=60.0, *, trial=False, precision=None, budget=None, **changes):
    """Run a sweep's tasks one by one in this process: the reference for what clusters give."""
    plan = validate_against_store(sweep, Path(root), trial=trial, **changes)
    driver, tasks = create_driver(plan, Path(root), slice_seconds, Goal.of(precision, budget)), []
    try:
        while not driver.schedule.finished:
            if task := driver.schedule.next_task():
                tasks.append(task)
                driver.schedule.on_result(task, task.function(task.spec))
            if driver.schedule.finished:
                driver.advance_round()
    finally:
        driver.close()
    return tasks


def loaded(store):
    return cidflow.open_results(store).load(scheduler="synchronous")


def contents(store):
    results = loaded(store)
    stacks = {
        label: cidflow.open_snapshots(store, label).load(scheduler="synchronous")
        for label in results.model.values
    }
    return {"results": results, **stacks}


def assert_same_store(store, reference):
    found, expected = contents(store), contents(reference)
    assert found.keys() == expected.keys()
    for name in expected:
        xr.testing.assert_identical(found[name], expected[name])


def files_of(folder):
    """Every file's bytes and time of change, and every folder."""
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) if path.is_file() else None
        for path in Path(folder).rglob("*")
    }


def start_cli(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "cidflow", *map(str, arguments)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
        text=True,
    )


def cli(*arguments, **options):
    process = start_cli(*arguments, **options)
    output, errors = process.communicate(timeout=240)
    return subprocess.CompletedProcess(arguments, process.returncode, output, errors)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def snapshots_done(store):
    try:
        return int(cidflow.open_results(store).done.sum().compute(scheduler="synchronous"))
    except cidflow.InputError:
        return 0


def code_blocks(page, language):
    blocks = re.findall(rf"```{language}\n(.*?)```", (PROJECT / page).read_text("utf-8"), re.DOTALL)
    return [textwrap.dedent(block) for block in blocks]


def sleepy_file(path, runs=2, stop=1000, nap=0.01):
    """A sweep file whose runs each take ``stop * nap`` seconds, with a snapshot every 20 cycles."""
    path.write_text(
        f"seed = {runs}\ndensity = [0.5]\ntime = {list(range(0, stop + 1, 20))}\n"
        f'[models.sleeper]\nkind = "tests.user_models:Sleeper"\nnap = {nap}'
    )
    return path


def assert_undisturbed(store, sweep):
    """The store must be what one calm process computes; that one need not sleep."""
    calm = store.with_name("calm.zarr")
    with mock.patch("time.sleep"):
        drive(cidflow.Sweep.load(sweep), calm)
    assert_same_store(store, calm)


@contextlib.contextmanager
def running_cli(*arguments, **options):
    with start_cli(*arguments, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def toy_table(*options, **keys):
    """The table of a sweep for the program that is not reproducible."""
    script = PROJECT / "tests/sources/toy_program.py"
    return {
        "kind": "command",
        "command": [sys.executable, "-S", str(script), "{start}", "{stop}", "x={noise}", *options],
        "restart": ["history.txt"],
        "output": "grid.txt",
        **keys,
    }


def assert_one_trajectory(store, label):
    """In each run of the toy program, every snapshot goes on from the last, and has its own CID."""
    stack = cidflow.open_snapshots(store, label).load(scheduler="synchronous")
    results = (
        cidflow.open_results(store)
        .cid.sel(model=label)
        .sel(stack.done.reset_coords(drop=True).coords)
    )
    assert stack.done.all()
    earlier, later = stack.grid.values[:, :-1], stack.grid.values[:, 1:]
    assert ((earlier == later) | (earlier == 0)).all()
    assert (earlier != later).any(axis=(-1, -2)).all()
    assert (cidflow.cid(stack.grid, dims=("y", "x")) == results).all()


def write_sweep(folder, models, **keys):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f'"{key}" = {text(item)}' for key, item in value.items()) + "}"
        return json.dumps(value, ensure_ascii=False)

    lines = [f"{key} = {text(value)}" for key, value in {**keys, "models": models}.items()]
    (folder / "sweep.toml").write_text("\n".join(lines))
    return folder / "sweep.toml"


def melting_file(folder):
    """The LAMMPS example, at two densities and short times."""
    sweep = shutil.copytree(PROJECT / "notebooks/melting", folder / "melting") / "sweep.toml"
    text = re.sub(r"(?m)^density = .*", "density = [0.7, 1.05]", sweep.read_text())
    text = re.sub(r"(?m)^time = .*", "time = [0, 200, 400, 600, 800, 1000]", text)
    sweep.write_text(text.replace("seed = 2", "seed = 1"))
    return sweep


def as_if_damaged(spec, **changes):
    """The spec of a slice that makes all its snapshots again, as a very late task would."""
    request = dataclasses.replace(spec.request, damaged=frozenset(spec.request.times))
    return dataclasses.replace(spec, request=request, **changes)
