"""What a picture of a snapshot shows, whatever draws it: its disks, and which parts are active."""

import math

import numpy as np
import xarray as xr

from cidflow.core.jit import Array
from cidflow.measure.quantization import box_fractions
from cidflow.models.registry import MODELS


def disks_of(frame: xr.Dataset) -> tuple[Array, Array, Array, float]:
    """The centres, wrapped into the box; the box's least and greatest x and y; and the diameter."""
    attrs, points, edges = frame["positions"].attrs, frame["positions"].values, box_edges(frame)
    periodic = np.array(attrs.get("periodic", True), bool)
    points = points - (np.floor(box_fractions(points, edges)) * periodic) @ edges
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ edges[:2, :2]
    low, high = corners.min(axis=0), corners.max(axis=0)
    spacing = math.sqrt(np.prod(high - low) / max(len(points), 100))
    return points[:, :2], low, high, attrs.get("diameter", spacing / 2)


def box_edges(frame: xr.Dataset) -> Array:
    attrs, ndim = frame["positions"].attrs, frame.sizes["axis"]
    box = frame["box"].values if "box" in frame else np.broadcast_to(attrs["box"], ndim)
    return box if box.ndim == 2 else np.diag(box)


def active_in(frame: xr.Dataset) -> Array | None:
    """A user's model has stored its marks, and a built-in one can be asked."""
    if "active" in frame:
        return frame["active"].values > 0
    if (kind := MODELS.get(frame.attrs.get("kind", ""))) is None:
        return None
    known = {**{name: c.item() for name, c in frame.coords.items() if not c.ndim}, **frame.attrs}
    model = kind(**{name: known[name] for name in kind.model_fields})
    return model.mark_active({str(name): array.values for name, array in frame.items()})
