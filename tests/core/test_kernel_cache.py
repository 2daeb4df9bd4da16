"""Many processes, and a compile cache that is empty, shared, damaged or not to be had."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
from unittest import mock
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


def test_code_for_one_processor_is_never_loaded_for_another(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CPU_NAME", raising=False)
    assert hits(start(tmp_path, "u1")) == 0
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert [hits(start(tmp_path, "u1")) for _ in range(2)] == [0, 1]


def test_kernels_run_where_nothing_can_be_written(tmp_path):
    """Permissions do not bind root, so the refusal is put into the call that Numba tests with."""
    setup = (
        "import errno, tempfile\n"
        "def refuse(*args, **options): raise OSError(errno.EROFS, 'Read-only file system')\n"
        "tempfile.TemporaryFile = refuse"
    )
    assert hits(start(tmp_path, "u1", setup=setup)) == 0
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.parametrize(
    "change",
    [
        "del caching.FunctionCache",
        "caching.FunctionCache.__init__ = lambda self, function, more: None",
        "caching.Cache._index_key = lambda *arguments: ('a key of', 'another length')",
        "from numba.core import event\nwith mock.patch.object(event, 'register', None):\n"
        "    import cidflow.core.clock",
    ],
)
def test_a_numba_with_other_internals_costs_only_the_cache(tmp_path, change):
    first = "import numba; numba.njit(lambda: np.ones(1))()"  # Numba itself needs them to start.
    setup = f"{first}\nfrom numba.core import caching\n{change}"
    assert hits(start(tmp_path, "u1", setup=setup)) == 0
