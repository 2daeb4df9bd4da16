import logging
import shutil
import sys

import hypothesis
import matplotlib
import pytest
from distributed import Client, LocalCluster

import cidflow
from cidflow.cli import main
from tests.helpers import drive

matplotlib.use("agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

SMALL = """
seed = 2
time = [0, 1, 10, 100]

[models.clg]
size = 500
density = [0.3, 0.6]

[models.manna]
size = 24
density = [0.6, 0.8, 0.9]
"""


@pytest.fixture(scope="session")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweeps") / "small.toml"
    path.write_text(SMALL)
    return path


@pytest.fixture(scope="session")
def small(small_file):
    return cidflow.Sweep.load(small_file)


@pytest.fixture(scope="session")
def reference(small, tmp_path_factory):
    """The finished store of the small sweep. Do not change it: `store` is a copy."""
    root = tmp_path_factory.mktemp("reference") / "small.zarr"
    drive(small, root)
    return root


@pytest.fixture
def store(reference, tmp_path):
    return shutil.copytree(reference, tmp_path / "copy.zarr")


@pytest.fixture(scope="session")
def client():
    """A user's own cluster: two workers, over TCP."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process. Returns the exit status, output and errors."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["cidflow", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """A private folder for each test, so that none meets the user's service or another test's."""
    folder = tmp_path_factory.mktemp("home") / "it's $home"
    monkeypatch.setenv("CIDFLOW_HOME", str(folder))
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
