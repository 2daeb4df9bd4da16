"""Computable Information Density of many-body systems.

The Computable Information Density (CID) of a snapshot is the length of its losslessly compressed
form per site. Use `cid` for an array, `measure_files` for data in files, and `run` for a sweep of
simulations.

The public interface is the names in ``__all__``, here and in the modules that it lists. Each name
is imported on first use, so ``import cidflow`` itself is fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cidflow.core.errors import CidflowError, InputError
from cidflow.core.version import __version__

if TYPE_CHECKING:
    from cidflow import analysis, exact, models, plots, sequences
    from cidflow.api.arrays import cid, entropy, quantize
    from cidflow.api.files import measure_files, read_film
    from cidflow.api.import_files import import_files
    from cidflow.api.run import remeasure, run
    from cidflow.clusters.client import cluster
    from cidflow.measure.lz77 import factorize
    from cidflow.measure.scans import flatten
    from cidflow.service.job import Job
    from cidflow.service.submitting import submit
    from cidflow.store.reader import open_results, open_snapshots
    from cidflow.sweep.sweep import Sweep

__all__ = [
    "CidflowError",
    "InputError",
    "Job",
    "Sweep",
    "__version__",
    "analysis",
    "cid",
    "cluster",
    "entropy",
    "exact",
    "factorize",
    "flatten",
    "import_files",
    "measure_files",
    "models",
    "open_results",
    "open_snapshots",
    "plots",
    "quantize",
    "read_film",
    "remeasure",
    "run",
    "sequences",
    "submit",
]

# The module that defines each lazily imported function or class.
_DEFINED_IN = {
    "Job": "service.job",
    "submit": "service.submitting",
    "Sweep": "sweep.sweep",
    "cid": "api.arrays",
    "cluster": "clusters.client",
    "entropy": "api.arrays",
    "factorize": "measure.lz77",
    "flatten": "measure.scans",
    "import_files": "api.import_files",
    "measure_files": "api.files",
    "open_results": "store.reader",
    "open_snapshots": "store.reader",
    "quantize": "api.arrays",
    "read_film": "api.files",
    "remeasure": "api.run",
    "run": "api.run",
}


def __getattr__(name: str) -> Any:
    """Import a public function, class or submodule on first use."""
    if name in _DEFINED_IN:
        return getattr(importlib.import_module(f"{__name__}.{_DEFINED_IN[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
