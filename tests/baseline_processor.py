"""Run a command as if the processor had none of the optional vector instructions.

Usage: ``python -m tests.baseline_processor pytest tests/store/test_format.py``
"""

import os
import platform
import sys

import numpy as np

_OLDEST_BLAS_KERNELS = {"x86_64": "Nehalem", "aarch64": "ARMV8"}


def library_settings():
    """Environment variables that make NumPy, OpenBLAS and glibc use their baseline code."""
    # The names differ between architectures and between versions of NumPy.
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    optional = [*extensions.get("found", []), *extensions.get("not found", [])]
    settings = {
        "NPY_DISABLE_CPU_FEATURES": " ".join(optional),
        # glibc ignores the names that it does not know.
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX,-AVX2,-AVX512F,-FMA,-FMA4",
    }
    if platform.machine() in _OLDEST_BLAS_KERNELS:
        settings["OPENBLAS_CORETYPE"] = _OLDEST_BLAS_KERNELS[platform.machine()]
    return settings


if __name__ == "__main__":
    environment = {**os.environ, **library_settings(), "NUMBA_CPU_NAME": "generic"}
    os.execvpe(sys.argv[1], sys.argv[1:], environment)
