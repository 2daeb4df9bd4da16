"""What reaches the folder of a call, and what happens when its disk is full."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cidflow
from cidflow import Sweep
from tests.helpers import PROJECT, contents, drive

SCRIPT = """\
import colorsys, pathlib
state = pathlib.Path("state.txt")
state.write_text(state.read_text() + "1")
pathlib.Path("out.txt").write_text(f"0 {len(state.read_text())} 0 0")
"""


def sweep_in(folder, times, **keys):
    table = {
        "kind": "command",
        "command": [sys.executable, "-S", "sim.py", "state.txt", "{stop}"],
        "inputs": ["sim.py", "state.txt"],
        "output": "out.txt",
        "folder": folder,
    }
    return Sweep({"sim": {**table, **keys}}, control="noise", noise=[1], time=times)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "sim.py").write_text(SCRIPT)
    (tmp_path / "state.txt").write_text("1")
    return tmp_path


def add_restart_entry(store, name, text):
    record = max(store.glob("sources/sim/*/[0-9]/record.json"))
    file = record.parent / "restart" / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    leg = json.loads(record.read_text())
    leg["restart"][name] = hashlib.sha256(text.encode()).hexdigest()
    record.write_text(json.dumps(leg))


def failure(store):
    (failed,) = cidflow.Job(store).status().to_dict()["failures"]
    return failed["traceback"]


@pytest.mark.parametrize("restart", ["state.txt", "./state.txt", "state.*", "*", "**/*.txt"])
def test_a_data_file_may_be_both_an_input_and_a_restart_file(project, restart):
    drive(sweep_in(project, [0, 1, 2], restart=restart), project / "out")
    assert contents(project / "out")["sim"].grid.max("x").values.ravel().tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("restart", "name"),
    [
        ("state.txt", "sim.py"),
        ("state.txt", "notes.txt"),
        ("s*", "sim.py"),
        ("*", "sim.py"),
        (["state.txt", "sim.py"], "sim.py"),
        ("*", "colorsys.py"),
        ("*", "colorsys/__init__.py"),
    ],
)
def test_a_stored_entry_cannot_replace_or_shadow_code(project, restart, name):
    drive(sweep_in(project, [0], restart=restart), project / "out")
    add_restart_entry(project / "out", name, f"open({str(project / 'ran')!r}, 'w')")
    drive(sweep_in(project, [0, 1], restart=restart), project / "out")
    assert not (project / "ran").exists()
    assert f"the stored restart file {name} is not used" in failure(project / "out")


@pytest.mark.parametrize(
    ("command", "name", "first_line"),
    [
        (["sh", "job/steps", "{stop}"], "job/steps", ""),
        (["sh", "-c", ". ./job/steps", "{stop}"], "job/steps", ""),
        (["job/steps", "{stop}"], "job/steps", "#!/bin/sh"),
    ],
)
def test_a_script_in_a_restart_folder_is_not_replaced(tmp_path, command, name, first_line):
    (tmp_path / "job").mkdir()
    (tmp_path / name).write_text(f"{first_line}\necho >> job/state; echo 0 1 1 0 > out.txt\n")
    (tmp_path / name).chmod(0o755 if first_line else 0o644)
    keys = {"command": command, "inputs": "job", "restart": "job"}
    drive(sweep_in(tmp_path, [0, 1], **keys), tmp_path / "out")
    assert contents(tmp_path / "out")["results"].cid.count() == 2
    add_restart_entry(tmp_path / "out", name, f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    drive(sweep_in(tmp_path, [0, 1, 2], **keys), tmp_path / "out")
    assert not (tmp_path / "ran").exists()
    assert f"the stored restart file {name} is not used" in failure(tmp_path / "out")


def test_restart_names_that_depend_on_the_segment(tmp_path):
    script = "cat s_* > old; echo 1 >> old; mv old s_{start}_{stop:.1f}_{stream}; "
    command = ["sh", "-c", script + "echo 0 0 0 $(wc -l < s_{start}_{stop:.1f}_{stream}) > out.txt"]
    keys = {"command": command, "inputs": [], "restart": "s_{start}_{stop:.1f}_{stream}"}
    drive(sweep_in(tmp_path, [0, 1, 2], **keys), tmp_path / "out")
    assert contents(tmp_path / "out")["sim"].grid.max("x").values.ravel().tolist() == [1, 2, 3]


def test_an_input_is_executable_without_a_chmod_of_the_stores_copy(tmp_path, monkeypatch):
    (tmp_path / "sim").write_text("#!/bin/sh\necho 0 1 1 0 > out.txt\n")
    (tmp_path / "sim").chmod(0o755)
    keys = {"command": ["./sim", "{stop}"], "inputs": "sim"}
    drive(sweep_in(tmp_path, [0], **keys), tmp_path / "out")
    (copy,) = tmp_path.glob("out/sources/sim/inputs/*")
    copy.chmod(0o644)
    chmod = os.chmod

    def chmod_as_another_user(path, *arguments, **options):
        if path in (copy, str(copy)):
            raise PermissionError(1, "Operation not permitted", path)
        chmod(path, *arguments, **options)

    monkeypatch.setattr(os, "chmod", chmod_as_another_user)
    monkeypatch.setattr(Path, "chmod", chmod_as_another_user)
    drive(sweep_in(tmp_path, [0, 1], **keys), tmp_path / "out")
    assert contents(tmp_path / "out")["results"].cid.count() == 2


FULL_DISK_CASES = """
import pathlib, sys
from cidflow import Sweep
from cidflow.engine.driver import Driver
from cidflow.sources.command.segment_runner import SegmentRunner

folder = pathlib.Path(sys.argv[1])
(folder / "large").write_bytes(bytes(2**21))
run, good = SegmentRunner.run, "echo 0 1 1 0 > out.txt; "
cases = {
    "input": {"command": ["true"], "inputs": str(folder / "large")},
    "failure": {"command": ["sh", "-c", "head -c 2M /dev/zero > s"]},
    "tidy": {"command": ["sh", "-c", "e=$(head -c 2M /dev/zero 2>&1 > s); rm s; echo $e; false"]},
    "output": {"command": ["sh", "-c", "yes 0 1 1 0 | head -c 2M > out.txt; true"]},
    "restart": {"command": ["sh", "-c", good + "head -c 2M /dev/zero > s; true"], "restart": "s"},
    "ordinary": {"command": ["false"]},
}

def report_error(self):
    try:
        run(self)
    except Exception as error:
        print(name, type(error).__name__)

SegmentRunner.run = report_error
for name, keys in cases.items():
    table = {"kind": "command", "output": "out.txt", **keys}
    driver = Driver(Sweep({"sim": table}, control="x", x=[1], time=[0])._plan, folder / name)
    task = driver.schedule.next_task()
    task.function(task.spec)
    driver.close()
"""


def test_a_full_temporary_folder_is_named_and_nothing_is_committed(tmp_path):
    (tmp_path / "small").mkdir()
    mount = 'mount -t tmpfs -o size=1m tmpfs "$0" && LC_ALL=C TMPDIR="$0" exec "$@"'
    on_small_disk = ["sh", "-c", 'exec unshare -rm sh -c "$0" "$@"', mount, tmp_path / "small"]
    if subprocess.run([*on_small_disk, "true"], check=False, capture_output=True).returncode:
        pytest.skip("this system does not let a user mount a small file system")
    command = [*on_small_disk, sys.executable, "-c", FULL_DISK_CASES, tmp_path]
    output = subprocess.run(command, check=True, capture_output=True, text=True, cwd=PROJECT).stdout
    full = dict.fromkeys(["input", "failure", "tidy", "output", "restart"], "ScratchSpaceError")
    assert dict(map(str.split, output.splitlines())) == {**full, "ordinary": "CidflowError"}
    assert not list(tmp_path.glob("*/sources/sim/*/0"))
