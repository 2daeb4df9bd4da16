import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.helpers import assert_same_store


@pytest.mark.slow
@pytest.mark.usefixtures("slurm_programs")
def test_run_and_the_service_across_caching_mounts(small_file, reference):
    spaces = ["unshare", "--net", "--uts", "--mount", "--pid", "--kill-child", "--mount-proc"]
    if subprocess.run([*spaces, "test", "-w", "/dev/fuse"], capture_output=True).returncode:
        pytest.skip("two hosts need namespaces and FUSE")
    with tempfile.TemporaryDirectory() as folder:
        script = [sys.executable, "-m", "tests.clusters.two_hosts", folder, small_file]
        done = subprocess.run([*spaces, *script], capture_output=True, text=True, timeout=280)
        assert done.returncode == 0, done.stderr
        for name in "run.zarr", "served.zarr":
            assert_same_store(Path(folder, "disk", name), reference)
