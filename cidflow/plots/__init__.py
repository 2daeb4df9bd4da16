"""Matplotlib figures of results, analyses and snapshots.

A function that draws a single plot takes an optional ``ax`` and returns the Axes, so that you can
combine plots and restyle them. `overview` and `preview` return a Figure, and `movie` writes a file.
"""

from cidflow.plots.curves import cid_curves, compare
from cidflow.plots.dynamics import relaxation_curves, slowing_down
from cidflow.plots.figures import overview
from cidflow.plots.maps import local_map
from cidflow.plots.movies import movie
from cidflow.plots.previews import preview
from cidflow.plots.snapshots import snapshot
from cidflow.plots.transitions import phase_diagram, scaling

__all__ = [
    "cid_curves",
    "compare",
    "local_map",
    "movie",
    "overview",
    "phase_diagram",
    "preview",
    "relaxation_curves",
    "scaling",
    "slowing_down",
    "snapshot",
]
