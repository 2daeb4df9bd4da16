"""What a picture of a snapshot shows, whatever draws it: its disks, and which parts are active.

Pictures of single snapshots.
"""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.measure.quantization import box_fractions
from cidflow.models.registry import MODELS
from cidflow.plots.painting import as_plane, paint
from cidflow.plots.style import BLUE, VERMILION, axes_or_new, finish, label_of, legend_beside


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


def snapshot(frame: xr.Dataset, *, field: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one snapshot, with its active sites or particles in red.

    `frame` is one point of `cidflow.open_snapshots`, as from ``stack.sel(density=0.7, time=100,
    seed=0)``. Disks are drawn to scale, a long ring is folded into rows, and of a lattice in three
    or four dimensions the first plane is shown. Particles in three are seen along z.

    `field` names another grid to draw, or values to colour the particles by. Those named
    ``"headings"``, and vectors, take the colour of their direction.
    """
    frame = one_snapshot(frame)
    if field is not None and field not in (names := frame.data_vars.keys() - {"box", "positions"}):
        raise InputError(unknown_name_message("field", field, map(str, names)))
    return draw_snapshot(axes_or_new(ax), frame, field)


def one_snapshot(frame: xr.Dataset) -> xr.Dataset:
    """Checked and loaded, without its film or any padding."""
    if not isinstance(frame, xr.Dataset) or "grid" not in frame:
        raise InputError("expected one snapshot of the Dataset that open_snapshots returns")
    if "frame" in frame.dims and "frame" not in frame["grid"].dims:
        frame = frame.drop_dims("frame")
    counting = stack_dims(frame)
    if several := [dim for dim in counting if frame.sizes.get(dim, 1) > 1]:
        raise InputError(f"select one snapshot first: there are several along {', '.join(several)}")
    frame = frame.squeeze([dim for dim in counting if dim in frame.dims]).compute()
    if frame["grid"].isnull().any():
        raise InputError("there is nothing to draw: this snapshot is not computed yet")
    return frame.dropna("particle", subset=["positions"]) if "positions" in frame else frame


def draw_snapshot(
    ax: Axes, frame: xr.Dataset, field: str | None, limits: tuple[float, float] | None = None
) -> Axes:
    """`limits` fix the scale of the colours, for the frames of a movie."""
    active, shown = None if field else active_in(frame), shown_of(frame, field)
    if "particle" in shown.dims:
        _draw_particles(ax, frame, active, shown if field else None, limits)
        key = []
    else:
        key = _draw_lattice(ax, shown, active, limits)
    if active is not None and (active.any() or limits):
        key.append(Patch(color=VERMILION, label="active"))
    if key:
        legend_beside(ax, key, label_of(shown) if len(key) > 1 else "")
    where = [
        f"{dim} {frame[dim].item():g}"
        for dim in stack_dims(frame)
        if dim in frame.coords and dim not in ("model", "seed") and np.isfinite(frame[dim])
    ]
    title = ", ".join(filter(None, [frame.attrs.get("model"), *where]))
    ax.set_title(title, fontsize="medium", parse_math=False)
    return ax


def shown_of(frame: xr.Dataset, field: str | None) -> xr.DataArray:
    return frame[field or ("positions" if "positions" in frame else "grid")]


def draw_underlay(ax: Axes, frame: xr.Dataset) -> Array:
    """In grey. Returns the edges of its box or lattice, as rows, in the units of the axes."""
    if "positions" not in frame:
        values = frame["grid"].values
        ax.imshow(
            as_plane(values, 0),
            origin="lower",
            cmap="Greys",
            vmax=values.max() + np.ptp(values) / 2,
        )
        return np.diag(as_plane(values, 0).shape[::-1])
    _draw_particles(ax, frame, None, None, None)
    ax.collections[-1].set_facecolor("0.25")
    return box_edges(frame)[:2, :2]


def _draw_particles(
    ax: Axes,
    frame: xr.Dataset,
    active: Array | None,
    values: xr.DataArray | None,
    limits: tuple[float, float] | None,
) -> None:
    points, low, high, diameter = disks_of(frame)
    disks = EllipseCollection(
        diameter,
        diameter,
        0,
        units="xy",
        offsets=points,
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
        disks.set(array=values.values, clim=limits or (None, None))
        ax.figure.colorbar(disks, ax=ax, label=label_of(values))
    ax.add_collection(disks)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    finish(ax, "x", "y")


def _draw_lattice(
    ax: Axes, grid: xr.DataArray, active: Array | None, limits: tuple[float, float] | None
) -> list[Patch]:
    """Returns the key."""
    image, states, scale = paint(grid, active, limits)
    if scale is not None:
        ax.figure.colorbar(scale, ax=ax, label=label_of(grid))
    ax.imshow(image, origin=grid.attrs.get("origin", "lower"))
    finish(ax, "x (sites)", "y (sites)" if grid.ndim > 1 else "row of the folded ring")
    return [
        Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5, label=state)
        for state, colour in states.items()
    ]
