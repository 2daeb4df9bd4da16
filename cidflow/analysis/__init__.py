"""Analysis of a sweep's results and snapshots.

The functions take labelled xarray objects, such as those from `cidflow.open_results` and
`cidflow.open_snapshots`, and return labelled xarray objects. They cover phase transitions,
relaxation in time, spatial structure, the limit of infinite size, and export to other formats.
"""

from cidflow.analysis.dynamics.film_rates import entropy_production, entropy_rate
from cidflow.analysis.dynamics.relaxation import critical_exponents, relaxation_times
from cidflow.analysis.exporting import export
from cidflow.analysis.extrapolation import effective_rate, extrapolate, ordering_gap
from cidflow.analysis.selection import hold_last
from cidflow.analysis.spatial.correlation_length import correlation_length
from cidflow.analysis.spatial.local_cid import local_cid, relative_cid
from cidflow.analysis.spatial.structure import number_variance, pair_correlation, structure_factor
from cidflow.analysis.transition.locate import refine, transitions
from cidflow.analysis.transition.phase_diagram import phase_diagram
from cidflow.analysis.transition.scaling import scaling

__all__ = [
    "correlation_length",
    "critical_exponents",
    "effective_rate",
    "entropy_production",
    "entropy_rate",
    "export",
    "extrapolate",
    "hold_last",
    "local_cid",
    "number_variance",
    "ordering_gap",
    "pair_correlation",
    "phase_diagram",
    "refine",
    "relative_cid",
    "relaxation_times",
    "scaling",
    "structure_factor",
    "transitions",
]
