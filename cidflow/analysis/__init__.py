"""From results and snapshots to conclusions. Labelled xarray objects go in, and come out."""

from cidflow.analysis.comparison import ordering_gap
from cidflow.analysis.exporting import export
from cidflow.analysis.limits import effective_rate, extrapolate
from cidflow.analysis.slowing import critical_exponents, relaxation_times
from cidflow.analysis.structure import number_variance, pair_correlation, structure_factor
from cidflow.analysis.transition import refine, transitions

__all__ = [
    "critical_exponents",
    "effective_rate",
    "export",
    "extrapolate",
    "number_variance",
    "ordering_gap",
    "pair_correlation",
    "refine",
    "relaxation_times",
    "structure_factor",
    "transitions",
]
