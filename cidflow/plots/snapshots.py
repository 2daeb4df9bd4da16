"""Pictures of single snapshots."""

import math

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.models.base import STACK_DIMS
from cidflow.models.registry import MODELS
from cidflow.plots.style import BLUE, VERMILION, axes_or_new, finish


def snapshot(frame: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw one snapshot, with its active sites or disks in red.

    `frame` is one point of `cidflow.open_snapshots`, as from ``stack.sel(density=0.7, time=100,
    seed=0)``. Disks are drawn to scale, a long ring is folded into rows, and of a lattice in three
    or four dimensions the first plane is shown.
    """
    if not isinstance(frame, xr.Dataset) or "grid" not in frame:
        raise InputError("expected one snapshot of the Dataset that open_snapshots returns")
    if several := [str(dim) for dim in STACK_DIMS if frame.sizes.get(dim, 1) > 1]:
        raise InputError(f"select one snapshot first: there are several along {', '.join(several)}")
    frame = frame.squeeze([dim for dim in STACK_DIMS if dim in frame.dims]).compute()
    if frame["grid"].isnull().any():
        raise InputError("there is nothing to draw: this snapshot is not computed yet")
    shown = frame["positions"].dropna("particle") if "positions" in frame else frame["grid"]
    kind, active = MODELS.get(frame.attrs.get("kind", "")), None
    if kind is not None:
        model = kind(**{name: frame.attrs[name] for name in kind.model_fields})
        active = model._active(shown.values)
    ax = axes_or_new(ax)
    (_draw_disks if "positions" in frame else _draw_lattice)(ax, shown, active)
    if active is not None and active.any():
        ax.legend(
            handles=[Patch(color=VERMILION, label="active")], fontsize="small", loc="upper right"
        )
    where = [f"{dim} {frame[dim].item():g}" for dim in STACK_DIMS[1:4] if dim in frame.coords]
    ax.set_title(", ".join(filter(None, [frame.attrs.get("model"), *where])), fontsize="medium")
    return ax


def _draw_disks(ax: Axes, positions: xr.DataArray, active: Array | None) -> None:
    diameter, box = positions.attrs["diameter"], positions.attrs["box"]
    disks = EllipseCollection(
        diameter,
        diameter,
        0,
        units="xy",
        offsets=positions.values,
        offset_transform=ax.transData,
        facecolors=BLUE if active is None else np.where(active, VERMILION, BLUE).tolist(),
        linewidths=0,
    )
    ax.add_collection(disks)
    ax.set(xlim=(0, box), ylim=(0, box), aspect="equal")
    finish(ax, "x", "y")


def as_plane(values: Array, padding: float) -> Array:
    """A lattice's first plane, or a long sequence folded into rows."""
    if values.ndim > 1:
        return values[(0,) * (values.ndim - 2)]
    width = len(values) if len(values) <= 64 else 2 * math.ceil(math.sqrt(len(values)) / 2)
    return np.pad(values, (0, -len(values) % width), constant_values=padding).reshape(-1, width)


def _draw_lattice(ax: Axes, grid: xr.DataArray, active: Array | None) -> None:
    values = as_plane(grid.values.astype(np.float64), np.nan)
    marks = np.zeros(values.shape, bool) if active is None else as_plane(active, False)
    quiet = values[~marks & np.isfinite(values)]
    low, high = (min(quiet.min(), 0), quiet.max()) if quiet.size else (0, 1)
    shades = mpl.colors.LinearSegmentedColormap.from_list("occupancy", ["white", BLUE])
    image = shades((values - low) / max(high - low, 1))
    image[marks] = mpl.colors.to_rgba(VERMILION)
    ax.imshow(image, origin="lower")
    finish(ax, "x (sites)", "y (sites)" if grid.ndim > 1 else "row of the folded ring")
