"""A user's directive replaces the generated one that it duplicates or conflicts with."""

import math
import subprocess

import pytest

from cidflow import InputError
from cidflow.clusters.config import load_config
from cidflow.clusters.factory import job_script, worker_memory

BASE = {"cores": 2, "memory": "2GiB", "queue": "hidden", "account": "ours"}

REPLACEMENTS = [
    ("--mem-per-cpu=100M", ["--mem=2G"]),
    ("#SBATCH   --mem-per-cpu 100", ["--mem=2G"]),
    ("--comment='a b' --mem-per-c=100M", ["--mem=2G"]),
    ("--mem-per-gpu=1G", ["--mem=2G"]),
    ("--mem 300M", ["--mem=2G"]),
    ("--mem-bind=local", []),
    ("--comment='not --mem=1G'  # nor --time=5", []),
    ("--time-min=5", []),
    ("-t5", ["-t 01:00:00"]),
    ("--time=5 --part hidden", ["-t 01:00:00", "-p hidden"]),
    ("--account=theirs", ["-A ours"]),
    ("-c 1", ["--cpus-per-task=2"]),
    ("--cpus-per-gpu=2", ["--cpus-per-task=2"]),
    ("-N1 --ntasks=1", ["--nodes=1", "-n 1"]),
    ("--requeue", ["--no-requeue"]),
    ("-vo /dev/null", ["--output=/dev/null"]),
]


def directives(table):
    lines = job_script(table).splitlines()
    found = [line.partition(" ")[2] for line in lines if line.startswith(("#SB", "#PBS", "#BSUB"))]
    return {line for line in found if "cidflow-" not in line}  # The job's name is random.


@pytest.mark.parametrize(("directive", "replaced"), REPLACEMENTS)
def test_a_directive_replaces_exactly_what_it_conflicts_with(directive, replaced):
    found = directives({**BASE, "extra_directives": [directive]})
    assert directives(BASE) - found == set(replaced)
    assert len(found - directives(BASE)) == 1


def test_directives_among_the_options_count_too():
    found = directives({"options": {"job_extra_directives": ["--mem-per-cpu=1G"]}})
    assert [line for line in found if "--mem" in line] == ["--mem-per-cpu=1G"]


@pytest.mark.parametrize(
    ("scheduler", "directive", "replaced"),
    [("pbs", "-l walltime=00:10:00", "-l walltime=01:00:00"), ("pbs", "-q long", "-q hidden")],
)
def test_other_schedulers(scheduler, directive, replaced):
    table = {**BASE, "scheduler": scheduler}
    assert directives(table) - directives({**table, "extra_directives": directive}) == {replaced}


def test_the_users_own_memory_directives_may_not_conflict():
    with pytest.raises(InputError, match="only one of --mem and --mem-per-cpu"):
        load_config({"extra_directives": ["--mem=1G", "--mem-per-cpu=1G"]})


@pytest.mark.parametrize(
    ("directive", "per_worker"),
    [
        ("--mem-per-cpu=3G", 3 * 2**30),
        ("--mem-per-cpu=500 -c4", 1000 * 2**20),
        ("--mem=8gb", 4 * 2**30),
        ("--mem=0", None),
        ("--mem-per-gpu=1G", None),
    ],
)
def test_the_forecast_uses_the_memory_that_is_requested(directive, per_worker):
    assert worker_memory({**BASE, "extra_directives": directive}) == per_worker


@pytest.mark.parametrize(
    ("table", "seconds"),
    [
        ({"extra_directives": "--time=2"}, 120),
        ({"extra_directives": "-t UNLIMITED"}, math.inf),
        ({"options": {"walltime": "00:03:00"}}, 180),
    ],
)
def test_slices_follow_the_walltime_that_is_requested(table, seconds):
    assert load_config(table).walltime_seconds == seconds


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
@pytest.mark.parametrize("directive", [d for d, _ in REPLACEMENTS if "gpu" not in d])
def test_slurm_accepts_the_script(directive):
    script = job_script({"memory": "500MB", "extra_directives": [directive]})
    result = subprocess.run(["sbatch", "--test-only"], input=script, text=True, capture_output=True)
    assert result.returncode == 0, result.stderr
