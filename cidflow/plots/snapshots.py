"""Pictures of single snapshots."""

import math

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError, unknown
from cidflow.core.jit import Array
from cidflow.measure.quantization import box_fractions
from cidflow.models.registry import MODELS
from cidflow.plots.style import BLUE, VERMILION, axes_or_new, finish, label_of


def snapshot(frame: xr.Dataset, *, field: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one snapshot, with its active sites or particles in red.

    `frame` is one point of `cidflow.open_snapshots`, as from ``stack.sel(density=0.7, time=100,
    seed=0)``. Disks are drawn to scale, a long ring is folded into rows, and of a lattice in three
    or four dimensions the first plane is shown. Particles in three are seen along z.

    `field` names another grid to draw, or values to colour the particles by. Those named
    ``"headings"``, and vectors, take the colour of their direction.
    """
    if not isinstance(frame, xr.Dataset) or "grid" not in frame:
        raise InputError("expected one snapshot of the Dataset that open_snapshots returns")
    counting = stack_dims(frame)
    if several := [dim for dim in counting if frame.sizes.get(dim, 1) > 1]:
        raise InputError(f"select one snapshot first: there are several along {', '.join(several)}")
    frame = frame.squeeze([dim for dim in counting if dim in frame.dims]).compute()
    if frame["grid"].isnull().any():
        raise InputError("there is nothing to draw: this snapshot is not computed yet")
    if field is not None and field not in (names := frame.data_vars.keys() - {"box", "positions"}):
        raise InputError(unknown("field", field, map(str, names)))
    if "positions" in frame:
        frame = frame.dropna("particle", subset=["positions"])
    active, ax = None if field else _active(frame), axes_or_new(ax)
    if "particle" in frame[field or ("positions" if "positions" in frame else "grid")].dims:
        _draw_particles(ax, frame, active, frame[field] if field else None)
    else:
        _draw_lattice(ax, frame[field or "grid"], active)
    if active is not None and active.any():
        ax.legend(
            handles=[Patch(color=VERMILION, label="active")], fontsize="small", loc="upper right"
        )
    named = [
        dim for dim in counting if dim in frame.coords and dim not in ("model", "seed", "frame")
    ]
    where = [f"{dim} {frame[dim].item():g}" for dim in named]
    ax.set_title(", ".join(filter(None, [frame.attrs.get("model"), *where])), fontsize="medium")
    return ax


def _active(frame: xr.Dataset) -> Array | None:
    """A user's model has stored its marks, and a built-in one can be asked."""
    if "active" in frame:
        return frame["active"].values > 0
    if (kind := MODELS.get(frame.attrs.get("kind", ""))) is None:
        return None
    known = {**{name: c.item() for name, c in frame.coords.items() if not c.ndim}, **frame.attrs}
    model = kind(**{name: known[name] for name in kind.model_fields})
    return model.mark_active({str(name): array.values for name, array in frame.items()})


def _draw_particles(
    ax: Axes, frame: xr.Dataset, active: Array | None, values: xr.DataArray | None
) -> None:
    attrs, points = frame["positions"].attrs, frame["positions"].values
    box = frame["box"].values if "box" in frame else np.broadcast_to(attrs["box"], points.shape[1])
    edges = box if box.ndim == 2 else np.diag(box)
    periodic = np.array(attrs.get("periodic", True), bool)
    points = points - (np.floor(box_fractions(points, edges)) * periodic) @ edges
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ edges[:2, :2]
    low, high = corners.min(axis=0), corners.max(axis=0)
    spacing = math.sqrt(np.prod(high - low) / max(len(points), 100))
    diameter = attrs.get("diameter", spacing / 2)
    disks = EllipseCollection(
        diameter,
        diameter,
        0,
        units="xy",
        offsets=points[:, :2],
        offset_transform=ax.transData,
        linewidths=0,
    )
    if values is None:
        disks.set_facecolor(BLUE if active is None else np.where(active, VERMILION, BLUE).tolist())
    elif values.ndim > 1 or values.name == "headings":
        angles = np.arctan2(*values.values.T[1::-1]) if values.ndim > 1 else values.values
        disks.set(array=angles % math.tau, cmap="hsv", clim=(0, math.tau))
        ax.figure.colorbar(disks, ax=ax, label=f"{label_of(values)} (rad)")
    else:
        disks.set_array(values.values)
        ax.figure.colorbar(disks, ax=ax, label=label_of(values))
    ax.add_collection(disks)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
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
    image = shades((values - low) / (high - low or 1))
    image[marks] = mpl.colors.to_rgba(VERMILION)
    ax.imshow(image, origin="lower")
    finish(ax, "x (sites)", "y (sites)" if grid.ndim > 1 else "row of the folded ring")
