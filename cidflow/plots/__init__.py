"""Datasets in, figures out."""

from cidflow.plots.curves import cid_curves
from cidflow.plots.figures import overview

__all__ = ["cid_curves", "overview"]
