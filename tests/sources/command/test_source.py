"""The user's own program. Most tests use one that is deliberately not reproducible."""

import contextlib
import json
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import cidflow
from cidflow import InputError, Sweep
from cidflow.engine.driver import Driver
from cidflow.engine.tasks import SliceSpec, simulate
from tests.helpers import (
    as_if_damaged,
    assert_one_trajectory,
    contents,
    drive,
    files_of,
    running_cli,
    snapshots_done,
    toy_table,
    wait_for,
    write_sweep,
)


def toy(*options, time=(0, 1, 2), noise=(0.5,), seed=1, **keys):
    return Sweep(
        {"toy": toy_table(*options, **keys)}, control="noise", noise=noise, time=time, seed=seed
    )


def shell(script, **keys):
    table = {"kind": "command", "command": ["sh", "-c", script, "{noise}", "{stop}"]}
    table["output"] = "out.txt"
    return Sweep({"sh": {**table, **keys}}, control="noise", noise=[1], time=[0, 5])


def calls(log):
    return [line.split()[1:] for line in log.read_text().splitlines()]


def failure(store):
    (failed,) = cidflow.Job(store).status().to_dict()["failures"]
    return failed["traceback"]


def alive(log):
    pids = [int(line.split()[0]) for line in log.read_text().splitlines()]
    return [pid for pid in pids if psutil.pid_exists(pid)]


def test_each_segment_is_called_once_and_later_times_go_on(tmp_path):
    log, store = tmp_path / "calls", tmp_path / "out.zarr"
    options = f"calls={log}", "s={stream}", "rho={rho}", "text={text}"
    parameters = {"rho": 1.0, "text": "$(id);'{stop}'"}
    drive(toy(*options, time=[10, 1e3], parameters=parameters), store)
    first = contents(store)["toy"]
    drive(toy(*options, time=[10, 1e3, 2500.5], parameters=parameters), store)
    made = calls(log)
    assert [call[:2] for call in made] == [
        ["0", "0"],
        ["0", "10"],
        ["10", "1000"],
        ["1000", "2500.5"],
    ]
    assert {tuple(call[-2:]) for call in made} == {("rho=1", "text=$(id);'{stop}'")}
    streams = {int(call[4].removeprefix("s=")) for call in made}
    assert len(streams) == 4
    assert all(0 < stream <= 9e8 for stream in streams)
    assert contents(store)["toy"].grid.isel(time=slice(2)).equals(first.grid)
    assert_one_trajectory(store, "toy")
    assert len(list(store.glob("sources/toy/*/*/restart/*"))) == 1


def test_long_segments_are_cut(tmp_path):
    drive(toy(f"calls={tmp_path / 'calls'}", time=[0.25, 0.5], longest_leg=0.2), tmp_path / "out")
    assert [call[1] for call in calls(tmp_path / "calls")] == ["0", "0.2", "0.25", "0.4", "0.5"]
    assert_one_trajectory(tmp_path / "out", "toy")


def test_duplicates_at_once_and_late_keep_to_one_trajectory(tmp_path):
    driver, history = Driver(toy(time=range(5), seed=2)._plan, tmp_path, 1e-3), []
    with contextlib.closing(driver), ThreadPoolExecutor(3) as threads:
        while not driver.schedule.finished:
            history.append(task := wait_for(driver.schedule.next_task))
            reports = list(threads.map(task.function, [task.spec] * 3))
            assert [report.error for report in reports] == [None] * 3
            driver.schedule.on_result(task, reports[-1])
        driver.save(driver.schedule.progress())
        before = files_of(tmp_path / "snapshots")
        for task in history:
            if isinstance(task.spec, SliceSpec):
                late = as_if_damaged(task.spec)
                assert simulate(late).error is None
    assert files_of(tmp_path / "snapshots") == before
    assert_one_trajectory(tmp_path, "toy")


def test_a_duplicate_that_finishes_after_the_whole_run_changes_nothing(tmp_path):
    """The first call waits at a gate, while a second task does all the legs."""
    script = (
        f"mkdir {tmp_path}/first && until [ -e {tmp_path}/gate ]; do sleep 0.02; done; "
        "od -An -N64 -tu1 /dev/urandom > out.txt"
    )
    driver = Driver(shell(script, restart="out.txt")._plan, tmp_path / "out")
    with contextlib.closing(driver), ThreadPoolExecutor(1) as threads:
        task = driver.schedule.next_task()
        late = threads.submit(task.function, task.spec)
        wait_for((tmp_path / "first").exists)
        assert task.function(task.spec).output.snapshots.keys() == {0, 5}
        before = files_of(tmp_path / "out/snapshots")
        (tmp_path / "gate").touch()
        assert late.result().error is None
        assert files_of(tmp_path / "out/snapshots") == before


@pytest.mark.slow
def test_kills_lose_no_segment_and_leave_no_process(tmp_path):
    log, daemons, store = tmp_path / "calls", tmp_path / "daemons", tmp_path / "out.zarr"
    table = toy_table(f"calls={log}", f"daemon={daemons}", "nap=0.4")
    sweep = write_sweep(
        tmp_path, {"toy": table}, control="noise", noise=[1, 2], time=list(range(9))
    )
    log.touch()
    for victim in ("worker", signal.SIGKILL, signal.SIGINT):
        before = len(calls(log))
        with running_cli("run", sweep, "--store", store, "--slice-seconds", 0.5) as driver:
            wait_for(lambda before=before: len(calls(log)) >= before + 3)
            if victim == "worker":
                for worker in psutil.Process(driver.pid).children():
                    worker.kill()
            else:
                driver.send_signal(victim)
                driver.wait(20)
        wait_for(lambda: not alive(log) + alive(daemons), 10)
    kept = contents(store)["toy"].grid if snapshots_done(store) else None
    drive(Sweep.load(sweep), store)
    assert not alive(log) + alive(daemons)
    assert_one_trajectory(store, "toy")
    assert kept is None or ((kept == contents(store)["toy"].grid) | kept.isnull()).all()
    assert len(calls(log)) <= 2 * 9 + 4 * 2  # A stop costs each worker its one call.


def test_cancelling_on_the_users_cluster_stops_the_program(tmp_path, client):
    log = tmp_path / "calls"
    job = cidflow.submit(toy(f"calls={log}", "nap=600"), tmp_path / "out.zarr", client)
    wait_for(lambda: log.exists() and len(calls(log)) == 2)
    assert job.cancel()
    wait_for(lambda: not alive(log), 10)


@pytest.mark.parametrize(
    ("script", "keys", "message"),
    [
        ("exit 3", {}, "sh ended with status 3"),
        ("kill -SEGV $$", {}, "sh ended by signal 11"),
        ("sleep 600 & wait", {"timeout": 1.5}, "sh was stopped after its timeout of 1.5 s"),
        ("true", {}, "sh wrote no out.txt"),
        ("touch out.txt", {}, "cannot be used: out.txt: the file is empty"),
        ("echo 0 1 1 0 > out.txt", {"restart": "state"}, "left no restart file state"),
        (
            "[ -e out.txt ] || echo 0 1 1 0 > out.txt",
            {"restart": "out.txt"},
            "did not write its restart",
        ),
        (
            "[ -e out.txt ] || echo 0 1 1 0 > out.txt; echo > s",
            {"restart": "*"},
            "wrote no out.txt",
        ),
        ("echo 0.1 0.7 0.2 0.9 > out.txt", {}, "give threshold under read"),
    ],
)
def test_a_program_that_goes_wrong_is_reported_with_its_log(tmp_path, script, keys, message):
    drive(shell(f"seq 1000; echo last words >&2; {script}", **keys), tmp_path)
    lines = failure(tmp_path).splitlines()
    assert message in lines[-1]
    assert lines[-3:-1] == ["  1000", "  last words"]
    assert len(lines) < 30


def test_an_absent_program_and_a_truncated_last_frame(tmp_path):
    drive(shell("", command=["no-such-program", "{stop}"]), tmp_path)
    assert "no-such-program cannot be started: No such file" in failure(tmp_path)
    frame = "ITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS\n0 1\n0 1\n0 1\nITEM: ATOMS x y\n.1 .1\n"
    # Nothing was stored, so the mended command is not refused.
    drive(shell(f"printf '{frame}.5 .5\n{frame}' > out.txt", read={"bins": 4}), tmp_path)
    assert "its last frame, number 1, is truncated" in failure(tmp_path)


def test_inputs_are_part_of_the_model_and_opening_runs_nothing(tmp_path, command):
    (tmp_path / "project/data").mkdir(parents=True)
    rule, program = tmp_path / "project/data/rule", tmp_path / "project/sim"
    rule.write_text("0 1 1 0\n")
    program.write_text(f"#!/bin/sh\necho >> {tmp_path}/ran; cp data/rule out.txt\n")
    program.chmod(0o755)
    table = {"kind": "command", "command": ["./sim"], "inputs": ["data"], "output": "out.txt"}
    sweep = write_sweep(tmp_path / "project", {"mine": table}, control="noise", noise=[1], time=[0])
    store = tmp_path / "out.zarr"
    drive(Sweep.load(sweep), store)
    shutil.move(tmp_path / "project", tmp_path / "moved")
    sweep, before = tmp_path / "moved/sweep.toml", files_of(store)
    for arguments in (["status", "--verify"], ["analyze"], ["plot", "-o", tmp_path / "a.png"]):
        assert command(arguments[0], store, *arguments[1:])[0] == 0
    assert command("run", sweep, "--store", store, "--dry-run")[0] == 0
    drive(Sweep.load(sweep), store)
    assert (tmp_path / "ran").read_text() == "\n"

    for name, text in (("sim", "# rebuilt\n"), ("data/rule", "1 1 0 0\n")):
        with (tmp_path / "moved" / name).open("a") as file:
            file.write(text)
        with pytest.raises(InputError, match=f"a change in .*{name}"):
            drive(Sweep.load(sweep), store)
    assert files_of(store) == before
    drive(Sweep.load(sweep), store, replace="mine")
    assert contents(store)["mine"].grid.squeeze().values.tolist() == [[0, 1, 1, 0], [1, 1, 0, 0]]


def test_a_module_that_the_script_imports_is_part_of_the_model(tmp_path):
    (tmp_path / "sim.py").write_text("import rule; open('grid.txt', 'w').write(rule.ROW)")
    (tmp_path / "rule.py").write_text("ROW = '0 1 1 0'")
    sweep = toy(command=[sys.executable, "sim.py"], folder=tmp_path, time=[0])
    drive(sweep, tmp_path / "out.zarr")
    (tmp_path / "rule.py").write_text("ROW = '1 1 0 0'")
    with pytest.raises(InputError, match=r"a change in sim\.py: rule\.py"):
        drive(sweep, tmp_path / "out.zarr")


def test_what_cannot_be_made_again_is_never_replaced(tmp_path, command):
    drive(toy(time=[0, 2, 4]), tmp_path)
    before, results = files_of(tmp_path), contents(tmp_path)["results"]
    with pytest.raises(InputError, match='"toy" is past time 3'):
        drive(toy(time=[0, 2, 3, 4]), tmp_path)
    assert files_of(tmp_path) == before

    shutil.rmtree(tmp_path / "results")  # These can be: the snapshots are there.
    drive(toy(time=[0, 2, 4]), tmp_path)
    (tmp_path / "snapshots/toy/grid/c.0.1.0.0.0").unlink()
    status, output, _ = command("status", tmp_path, "--verify", "--json")
    assert (status, json.loads(output)["damage"][0]["final"]) == (1, True)
    drive(toy(time=[0, 2, 4]), tmp_path)
    assert cidflow.open_results(tmp_path).identical(results)

    shutil.rmtree(tmp_path / "sources/toy/0.5_0")
    snapshots = files_of(tmp_path / "snapshots/toy/grid").items()
    drive(toy(time=[0, 2, 4, 6]), tmp_path)
    assert "its restart files are gone" in failure(tmp_path)
    assert {i for i in snapshots if i[0].name[0] == "c"} <= files_of(tmp_path).items()


def test_a_damaged_restart_file_is_not_run_from(tmp_path, command):
    drive(toy(), tmp_path)
    next(tmp_path.glob("sources/toy/*/*/restart/*")).write_text("2\n")
    assert "history.txt is corrupt, and cannot" in command("status", tmp_path, "--verify")[1]
    drive(toy(time=[0, 1, 2, 3]), tmp_path)
    assert "history.txt is missing or damaged" in failure(tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "lmp -in in.lj"}, "should be a list of arguments"),
        ({"command": ["sim", "{nosie}"]}, 'unknown name "nosie"; did you mean "noise"'),
        ({"command": ["./absent"]}, "absent does not exist"),
        ({"inputs": ["absent"]}, "absent does not exist"),
        ({"output": "../up.txt"}, "must be a name inside the folder"),
        ({"restart": ["/etc/hosts"]}, "must be a name inside the folder"),
        ({"read": {"bin": 3}}, 'did you mean "bins"'),
        ({"command": ["sim", "{noise:.1f}"], "noise": [0.11, 0.14]}, "two of its values alike"),
        ({"timout": 3}, 'did you mean "timeout"'),
        ({"parameters": {"stop": 3}}, '"stop" cannot name a parameter'),
    ],
)
def test_mistakes_in_the_table(keys, message):
    with pytest.raises(InputError, match=message):
        toy(**keys)


def test_a_program_that_is_not_told_of_the_control_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="has no {noise}"):
        drive(
            toy(
                command=[sys.executable, "-c", "open('grid.txt', 'w').write('0 1 1 0')"],
                noise=[1, 2],
                time=[0],
            ),
            tmp_path,
        )
