"""Many processes, and a compile cache that is empty, shared, damaged or not to be had."""

import os
import subprocess
import sys

SCRIPT = """
import sys
import numpy as np
{setup}
from cidflow.measure.symbols import gather
for dtype in sys.argv[1:]:
    assert gather(np.arange(5, dtype=dtype), np.uint32([4, 0, 2])).tolist() == [4, 0, 2]
print(sum(gather.stats.cache_hits.values()))
"""
DTYPES = ["u1", "u2", "i4", "f8"]


def start(cache, *dtypes, setup=""):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(setup=setup), *dtypes],
        env={**os.environ, "NUMBA_CACHE_DIR": str(cache)},
        stdout=subprocess.PIPE,
    )


def hits(process):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return int(output)


def test_processes_that_fill_it_at_once_lose_nothing_and_damage_is_compiled_again(tmp_path):
    assert [hits(process) for process in [start(tmp_path, dtype) for dtype in DTYPES]] == [0] * 4
    assert hits(start(tmp_path, *DTYPES)) == 4
    first, second, *_ = tmp_path.rglob("*.kernel")
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:-100])
    assert hits(start(tmp_path, *DTYPES)) == 2


def test_kernels_run_where_nothing_can_be_written(tmp_path):
    """Permissions do not bind root, so the refusal is put into the call that Numba tests with."""
    setup = (
        "import errno, tempfile\n"
        "def refuse(*args, **options): raise OSError(errno.EROFS, 'Read-only file system')\n"
        "tempfile.TemporaryFile = refuse"
    )
    assert hits(start(tmp_path, "u1", setup=setup)) == 0
    assert not list(tmp_path.rglob("*.kernel"))
