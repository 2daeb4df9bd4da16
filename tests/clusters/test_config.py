import logging
import os
import re
import shlex
import subprocess
import sys

import pytest

import cidflow
from cidflow import InputError
from cidflow.clusters.config import load_config
from cidflow.clusters.factory import job_script
from tests.helpers import PROJECT, assert_same_store


def test_every_key_reaches_the_job_script(command, small_file, tmp_path):
    text = (PROJECT / "deploy/slurm.toml").read_text()
    text = re.sub(r"^# (\w+ = )", r"\1", text, flags=re.MULTILINE).replace("\n", "\r\n")
    (tmp_path / "slurm.toml").write_bytes(text.encode("utf-16"))
    code, script, _ = command("run", small_file, "--cluster", tmp_path / "slurm.toml", "--dry-run")
    assert code == 0
    directives = re.findall(r"^#SBATCH (.*)", script, re.MULTILINE)
    expected = ["-p normal", "-A my-project", "--cpus-per-task=4", "-t 01:00:00", "--nodes=1"]
    assert set(directives) >= {*expected, "--qos=long"}
    assert not any("--mem" in directive for directive in directives)
    assert script.index("module load gcc") < script.index("--interface ib0")
    assert "core-hours" in script


@pytest.mark.parametrize("scheduler", ["slurm", "srun"])
def test_options_add_to_ours(scheduler):
    options = {"death_timeout": "10m", "worker_extra_args": ["--worker-port 9000:9100", "a;b"]}
    script = job_script(
        {"scheduler": scheduler, "options": {**options, "job_script_prologue": "hi"}}
    )
    line = script.splitlines()[-1]
    assert re.findall(r"--death-timeout[= ](\S+)", line) == ["600"]
    assert all(text in line for text in ("--tls-key=", "--worker-port 9000:9100", "'a;b'"))
    assert scheduler == "srun" or script.index("exec >>") < script.index("\nhi\n")


def test_a_dry_run_says_when_memory_is_short(command, tmp_path):
    (tmp_path / "big.toml").write_text("density = [0.7]\ntime = [1]\n[models.manna]\nsize = 8192")
    for memory, short in ("1GiB", True), ("4GiB", False):
        (tmp_path / "slurm.toml").write_text(f'memory = "{memory}"')
        arguments = "run", tmp_path / "big.toml", "--cluster", tmp_path / "slurm.toml", "--dry-run"
        assert ("raise `memory`" in command(*arguments)[1]) == short


def test_paths_stay_text(home):
    words = shlex.split(job_script({"python": "/my env/$(python)"}).splitlines()[-1])
    assert words[0] == "/my env/$(python)"
    assert any(word.startswith(f"--tls-key={home}/") for word in words)


@pytest.mark.parametrize("scheduler", ["pbs", "lsf", "sge", "moab", "oar", "htcondor"])
def test_other_schedulers_pass_through(scheduler):
    options = {
        "lsf": {"use_stdin": True},
        "htcondor": {"disk": "1GB"},
        "oar": {"memory_per_core_property_name": "mem_core"},
    }.get(scheduler, {})
    assert "dask_worker" in job_script({"scheduler": scheduler, "options": options})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"walltim": "1:00"}, 'did you mean "walltime"'),
        ({"walltime": "2 hours"}, "should look like"),
        ({"memory": 4000}, "with a unit"),
        ({"queue": "a\nrm -r x"}, "one word"),
        ({"extra_directives": ["--qos=a\nrm -r x"]}, "one line"),
        ({"cores": 0}, "cores should be greater"),
        ({"scheduler": "slrum"}, "scheduler should be 'slurm'"),
        ({"interface": "ib99"}, 'unknown network interface "ib99"'),
        ({"options": {"nonsense": 1}}, "dask-jobqueue refuses"),
        ({"options": {"death_timeout": "soon"}}, "should be seconds"),
        ({"options": {"worker_extra_args": ["--tls-key x"]}}, "cannot have --tls-key"),
        ({"poll_seconds": 0}, "should be greater"),
    ],
)
def test_mistakes_are_named_before_anything_starts(small, tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        cidflow.run(small, tmp_path / "out.zarr", cluster=table)
    assert not list(tmp_path.iterdir())


def test_a_walltime_without_quotes(tmp_path):
    (tmp_path / "cluster.toml").write_text("walltime = 02:30:00\naccount = 1234")
    config = load_config(tmp_path / "cluster.toml")
    assert (config.walltime_seconds, config.account) == (9000, "1234")


def test_dask_jobqueue_is_kept_from_taking_over_ctrl_c():
    script = (
        "import signal, threading\n"
        "from cidflow.clusters.factory import job_script\n"
        "thread = threading.Thread(target=lambda: print(len(job_script({})) > 0))\n"
        "thread.start(), thread.join()\n"
        "print(signal.getsignal(signal.SIGINT) == before)"
    ).replace("\n", "\nbefore = signal.getsignal(signal.SIGINT)\n", 1)
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\nTrue\n"


def test_the_pbs_file_on_a_stand_in_for_pbs(small, reference, tmp_path, monkeypatch, cluster_log):
    commands = {
        "qsub": 'cp "$1" "$0.$$"\nsetsid bash "$0.$$" </dev/null >/dev/null 2>&1 &\necho $!.server',
        "qdel": 'echo "$1" >>"$0.log"\nkill -KILL -- "-$1"',
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    config = load_config(PROJECT / "deploy/pbs.toml").model_dump()
    cidflow.run(
        small, tmp_path / "out", cluster={**config, "interface": "lo", "cores": 1, "max_jobs": 1}
    )
    assert_same_store(tmp_path / "out", reference)
    (number,) = (tmp_path / "qdel.log").read_text().split()

    records = [
        record for record in cluster_log.records if record.name.startswith("cidflow.clusters")
    ]
    events = [record.getMessage() for record in records if record.levelno == logging.INFO]
    submitted, started, cancelled = (event for event in events if "job1" in event)
    assert submitted.startswith(f"Submitted job1 (ID {number})")
    assert started == f"Started job1 (ID {number})"
    assert cancelled.startswith(f"Cancelling job1 (ID {number}): ")
    assert any(re.fullmatch(r"Worker tls://127\.0\.0\.1:\d+ joined", event) for event in events)
    assert (
        "cidflow.clusters.batch",
        logging.DEBUG,
        f"Running qdel {number}",
    ) in cluster_log.record_tuples
    assert max(record.levelno for record in records) == logging.INFO
