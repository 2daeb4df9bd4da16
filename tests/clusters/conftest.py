import logging
import os
import random
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.clusters.slurm_tools import DEPLOY, SCANCEL, call, queue
from tests.helpers import wait_for


@pytest.fixture
def cluster_log(caplog, monkeypatch):
    """`caplog`, with all that the clusters log."""
    # Otherwise pytest adds its handler to these loggers, whose handlers a new cluster silences.
    for name in "distributed", "bokeh":
        monkeypatch.setattr(logging.getLogger(name), "propagate", True)
    caplog.set_level(logging.DEBUG, "cidflow.clusters")
    return caplog


@pytest.fixture(scope="module")
def slurm_programs():
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    programs = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "bindfs")
    if os.getuid() or not all(shutil.which(program, path=path) for program in programs):
        stop = pytest.fail if os.environ.get("REQUIRE_SLURM") else pytest.skip
        stop("a real SLURM needs root, and the packages that .ci/run installs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", path)
        yield


@pytest.fixture(scope="module")
def slurm_daemons(slurm_programs):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder).chmod(0o755)  # for the tests as an ordinary user
        patch.setenv("PORT", str(random.SystemRandom().randrange(17_000, 30_000)))
        patch.setenv(*call(DEPLOY / "local-slurm.sh", "start", folder)[1].split("="))
        yield
        call(DEPLOY / "local-slurm.sh", "stop", folder)


@pytest.fixture
def slurm(slurm_daemons):
    """A real SLURM on loopback, whose queue the test must leave empty."""
    yield
    if left := queue("--states=PENDING,RUNNING,SUSPENDED"):
        call(SCANCEL, *left)
    wait_for(lambda: not queue(), 30)
    assert not left
