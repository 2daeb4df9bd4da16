"""Pictures of single snapshots."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError, unknown
from cidflow.core.jit import Array
from cidflow.plots.contents import active_in, box_edges, disks_of
from cidflow.plots.painting import as_plane, paint
from cidflow.plots.style import BLUE, VERMILION, axes_or_new, finish, label_of, legend_beside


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
        raise InputError(unknown("field", field, map(str, names)))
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
