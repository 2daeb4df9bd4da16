import asyncio
import contextlib
import json
import subprocess
import sys

import psutil
import pytest
from distributed import Security
from distributed.comm.core import FatalCommClosedError
from distributed.core import rpc

import cidflow
from cidflow.clusters.local import LocalPool
from cidflow.clusters.security import load_keys
from tests.helpers import assert_same_store, wait_for


def ask(address, security):
    async def identity():
        arguments = security.get_connection_args("client")
        async with rpc(address, connection_args=arguments, timeout=1) as server:
            return (await asyncio.wait_for(server.identity(), 3))["type"]

    return asyncio.run(identity())


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_nobody_gets_in_without_the_keys():
    with contextlib.closing(LocalPool(1)) as pool:
        wait_for(lambda: pool.maintain([], 1))
        keys, stranger = load_keys(pool.folder), Security.temporary()
        # This one trusts the cluster, so it is the cluster that must say no.
        trusting = Security(
            tls_ca_file=keys.tls_ca_file,
            tls_client_cert=stranger.tls_client_cert,
            tls_client_key=stranger.tls_client_key,
        )
        ((worker, details),) = pool.client.scheduler_info()["workers"].items()
        for address in (pool.address, worker, details["nanny"]):
            assert ask(address, keys) in ("Scheduler", "Worker", "Nanny")
            attempts = [
                (address, stranger),
                (address, trusting),
                (address.replace("tls:", "tcp:"), Security()),
            ]
            for attempt in attempts:
                with pytest.raises((OSError, FatalCommClosedError)):
                    ask(*attempt)

        assert all(
            path.stat().st_mode & 0o077 == 0 for path in [pool.folder, *pool.folder.glob("*.pem")]
        )
        nannies = psutil.Process(pool._supervisor.pid)
        processes = [psutil.Process(), nannies, *nannies.children()]
        listeners = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
        assert len(listeners) >= 4
        assert {listener.laddr.ip for listener in listeners} == {"127.0.0.1"}
    assert not pool.folder.exists()


def test_workers_that_cannot_start_are_reported_with_their_log(small, tmp_path, monkeypatch):
    (tmp_path / "distributed.py").write_text("raise ImportError('a broken installation')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(cidflow.CidflowError, match="a broken installation"):
        cidflow.run(small, tmp_path / "out.zarr")


@pytest.mark.parametrize("by_file", [False, True])
def test_joining_a_cluster(command, small_file, reference, tmp_path, client, by_file):
    scheduler = client.scheduler.address
    if by_file:
        scheduler = tmp_path / "scheduler.json"
        scheduler.write_text(json.dumps({"type": "Scheduler", "address": client.scheduler.address}))
    assert command("run", small_file, "--store", tmp_path / "out", "--scheduler", scheduler)[0] == 0
    assert_same_store(tmp_path / "out", reference)


def test_a_scheduler_file_that_is_not_there(command, small_file, tmp_path):
    code, _, errors = command("run", small_file, "--store", tmp_path, "--scheduler", "absent.json")
    assert code == 2
    assert "neither an address" in errors


def test_the_limit_on_open_files_is_raised_and_then_respected():
    script = (
        "import resource\nfrom cidflow.clusters.local import LocalPool\n"
        "from tests.helpers import wait_for\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (40, 70))\npool = LocalPool(50)\n"
        "wait_for(lambda: pool.maintain([], 50))\n"
        "limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]\n"
        "print(limit, pool._requested_workers, pool.notice)\n"
        "pool.close()"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.startswith("70 1 the limit on open files")
