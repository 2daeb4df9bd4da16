"""From results and snapshots to conclusions. Labelled xarray objects go in, and come out."""

from cidflow.analysis.comparison import ordering_gap
from cidflow.analysis.exporting import export
from cidflow.analysis.lengths import correlation_length
from cidflow.analysis.limits import effective_rate, extrapolate
from cidflow.analysis.phases import phase_diagram
from cidflow.analysis.selection import hold_last
from cidflow.analysis.sizes import scaling
from cidflow.analysis.slowing import critical_exponents, relaxation_times
from cidflow.analysis.spatial import local_cid, relative_cid
from cidflow.analysis.structure import number_variance, pair_correlation, structure_factor
from cidflow.analysis.temporal import entropy_production, entropy_rate
from cidflow.analysis.transition import refine, transitions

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
