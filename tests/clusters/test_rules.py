"""The rules about workers and jobs, with no cluster."""

import subprocess
import sys
from pathlib import Path

import pytest

from cidflow.clusters import worker_checks
from cidflow.clusters.worker import memory_kills
from cidflow.core.version import code_identifier
from cidflow.engine.out_of_memory import Starving

ONE, OTHER = Path("/one/driver/lease"), Path("/other/driver/lease")
BOTH = frozenset([ONE, OTHER])


@pytest.mark.parametrize(
    ("cached", "leases", "seconds", "blamed"),
    [
        (False, BOTH, 4, False),
        (False, BOTH, 20, True),
        (True, BOTH, 60, False),
        (True, BOTH, 300, True),
        (False, {ONE}, 300, False),  # The other's own driver has lost its store.
    ],
)
def test_when_a_worker_is_blamed_for_a_store(monkeypatch, cached, leases, seconds, blamed):
    judge, leases = worker_checks.Vetting(), frozenset(leases)
    for now in 0, seconds:
        monkeypatch.setattr(worker_checks.time, "monotonic", lambda now=now: now)
        judge.judge({"w": ("host", code_identifier(), {str(OTHER): cached}, None)}, BOTH, leases)
        judge.due(["w"], leases)
    assert [error.lease for _, error, _ in judge.rejects()] == [OTHER] * blamed


def test_only_work_that_never_gets_through_is_blamed_for_memory():
    starving, stopped = Starving(), []
    for kill in range(2):
        starving.note_success("modest", "simulate")
        for owner in "greedy", "modest":
            starving.note_death(f"{owner}{kill}", owner, "simulate")
        stopped.append([o for o, _ in starving.hopeless("", {f"greedy{kill}", f"modest{kill}"})])
    assert stopped == [[], ["greedy"]]


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job_7\n", "slurm/job_7/memory.events"),
        ("5:cpu:/x\n4:memory:/slurm/job_7\n0::/\n", "memory/slurm/job_7/memory.oom_control"),
    ],
)
def test_the_kernels_count_of_memory_kills(tmp_path, groups, file):
    assert memory_kills(tmp_path) == 0
    counts = "oom_kill_disable 0\noom 5\noom_kill 3\n"
    for name, text in ("proc/self/cgroup", groups), (f"sys/fs/cgroup/{file}", counts):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert memory_kills(tmp_path) == 3


def test_the_limit_on_open_files_is_raised_and_then_respected():
    script = (
        "import resource\nfrom cidflow.clusters.local import LocalPool\n"
        "from tests.helpers import wait_for\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (40, 70))\npool = LocalPool(50)\n"
        "wait_for(lambda: pool.tend([], 50))\n"
        "print(resource.getrlimit(resource.RLIMIT_NOFILE)[0], pool._requested, pool.notice)\n"
        "pool.close()"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.startswith("70 1 the limit on open files")
