"""Computable Information Density of many-body systems.

The names in ``__all__``, here and in the modules that it lists, are the public interface. Each is
loaded on first use, so importing cidflow costs next to nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cidflow.core.errors import CidflowError, InputError
from cidflow.core.version import __version__

if TYPE_CHECKING:
    from cidflow import analysis, exact, models, plots, sequences
    from cidflow.api.cid import cid
    from cidflow.api.entropy import entropy
    from cidflow.api.filming import read_film
    from cidflow.api.importing import import_files
    from cidflow.api.measuring import measure_files
    from cidflow.api.quantize import quantize
    from cidflow.api.running import run
    from cidflow.clusters.client import cluster
    from cidflow.engine.remeasuring import remeasure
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

_HOMES = {
    "Job": "service.job",
    "submit": "service.submitting",
    "Sweep": "sweep.sweep",
    "cid": "api.cid",
    "cluster": "clusters.client",
    "entropy": "api.entropy",
    "factorize": "measure.lz77",
    "flatten": "measure.scans",
    "import_files": "api.importing",
    "measure_files": "api.measuring",
    "open_results": "store.reader",
    "open_snapshots": "store.reader",
    "quantize": "api.quantize",
    "read_film": "api.filming",
    "remeasure": "engine.remeasuring",
    "run": "api.running",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
