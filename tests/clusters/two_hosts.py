"""A login host and a compute node, and sweeps between them. `test_two_hosts` starts this.

It is process 1 of new namespaces, which have no route out, and all its daemons end with it. Each
host sees the shared folder through a mount of its own that caches look-ups, as NFS does.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import cidflow
from cidflow.service.tickets import service_is_running
from tests.clusters.slurm_tools import DEPLOY, call, queue
from tests.helpers import cli, running_cli, sleepy_file, snapshots_done, wait_for

ADDRESSES = {"login": "10.203.0.1", "node": "10.203.0.2"}
CACHE_SECONDS = 20


def build(folder):
    """Returns the shared folder, and the prefix of a command for the node."""
    lines = [
        f"{address} {name}" for name, address in {"localhost": "127.0.0.1", **ADDRESSES}.items()
    ]
    (folder / "hosts").write_text("\n".join(lines) + "\n")
    call("mount", "--bind", folder / "hosts", "/etc/hosts")
    spaces = ["--net", "--uts", "--mount"]
    holder = subprocess.Popen(["unshare", *spaces, "sh", "-c", "echo; exec sleep 1d"], stdout=-1)
    holder.stdout.readline()
    on_node = ["nsenter", f"--target={holder.pid}", *spaces]
    call("ip", "link", "add", "link0", "type", "veth", "peer", "link0", "netns", holder.pid)
    (folder / "disk").mkdir()
    (folder / "shared").mkdir()
    caching = ",".join(f"{kind}_timeout={CACHE_SECONDS}" for kind in ("attr", "entry", "negative"))
    for name, prefix in ("login", []), ("node", on_node):
        call(*prefix, "hostname", name)
        call(*prefix, "ip", "address", "add", f"{ADDRESSES[name]}/24", "dev", "link0")
        for link in "lo", "link0":
            call(*prefix, "ip", "link", "set", link, "up")
        call(*prefix, "bindfs", "-o", caching, folder / "disk", folder / "shared")
    os.environ |= {"NODE": "node", "ON_NODE": " ".join(on_node)}
    os.environ["SLURM_CONF"] = call(DEPLOY / "local-slurm.sh", "start", folder)[1].split("=")[1]
    return folder / "shared", on_node


def main(folder, small):
    shared, on_node = build(folder)
    os.environ["CIDFLOW_HOME"] = str(shared / "home")
    (cluster := folder / "cluster.toml").write_text("")

    done = cli("run", small, "--store", shared / "run.zarr", "--cluster", cluster)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower(), done.stderr
    assert "10.203.0.2" in next(shared.glob("home/clusters/*/job1.log")).read_text()

    store = shared / "served.zarr"
    with running_cli("serve", "--cluster", cluster) as service:
        wait_for(service_is_running)
        cidflow.submit(sleepy_file(folder / "long.toml"), store, slice_seconds=0.5)
        other = cidflow.submit(folder / "long.toml", shared / "other.zarr", slice_seconds=0.5)
        wait_for(lambda: snapshots_done(store))
        jobs = queue("--states=RUNNING")
        while store.exists():
            shutil.rmtree(store, ignore_errors=True)
        call(*on_node, "mkdir", store)  # So the node is sure to remember that it is gone.
        call(*on_node, "rmdir", store)
        assert subprocess.run([*on_node, "test", "-e", store]).returncode
        cidflow.submit(small, store).result(timeout=120, progress=False)
        other.cancel()
        assert queue("--states=RUNNING") == jobs
        assert service.poll() is None
    assert not queue("--states=PENDING,RUNNING")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
