"""Pictures of single snapshots, whether lattices or particles.

The first half of this module draws a snapshot with Matplotlib; movies and maps use it too. The
second half works out what a picture shows, such as the disks and the active sites. The report
shares that half, and draws without Matplotlib.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Patch

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.measure.quantization import box_fractions
from cidflow.models.registry import MODELS
from cidflow.plots.painting import as_plane, paint
from cidflow.plots.style import BLUE, VERMILION, axes_or_new, label_axes, label_text, legend_beside


def snapshot(frame: xr.Dataset, *, field: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one snapshot, with its active sites or particles in red.

    Disks are drawn to scale, and particles in three dimensions are seen along z. A long
    one-dimensional lattice is folded into rows. A lattice in three or four dimensions shows its
    first plane.

    Parameters
    ----------
    frame : xarray.Dataset
        One snapshot from `cidflow.open_snapshots`, such as
        ``stack.sel(density=0.7, time=100, seed=0)``.
    field : str, optional
        The name of another grid to draw, or of values by which to colour the particles. Vectors,
        and a field named ``"headings"``, are coloured by their direction. Activity is not marked if
        a field is given.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `frame` holds several snapshots or is not computed yet, or `field` is unknown.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> grid = np.random.default_rng(0).integers(2, size=(16, 16))
    >>> frame = xr.Dataset({"grid": (("y", "x"), grid)}, {"density": 0.5, "time": 100})
    >>> snapshot(frame).get_title()
    'density 0.5, time 100'
    """
    frame = load_snapshot(frame)
    check_field(frame, field)
    return draw_snapshot(axes_or_new(ax), frame, field)


def draw_snapshot(
    ax: Axes, frame: xr.Dataset, field: str | None, limits: tuple[float, float] | None = None
) -> Axes:
    """Draw a snapshot from `load_snapshot`, with its legend or colour bar and its title.

    A movie passes `limits`, the range of the colour scale, so that all its frames look alike. The
    legend then lists "active" even in a frame in which nothing is.
    """
    active = None if field else active_mask(frame)
    values = field_to_draw(frame, field)
    legend_entries: list[Artist] = []
    if "particle" in values.dims:
        disks = _draw_disks(ax, frame)
        if field:
            _colour_disks_by_value(ax, disks, values, limits)
        elif active is not None:
            disks.set_facecolor(np.where(active, VERMILION, BLUE).tolist())
        else:
            disks.set_facecolor(BLUE)
    else:
        legend_entries += _draw_lattice(ax, values, active, limits)

    if active is not None and (active.any() or limits):
        legend_entries.append(Patch(color=VERMILION, label="active"))
    if legend_entries:
        legend_title = label_text(values) if len(legend_entries) > 1 else ""
        legend_beside(ax, legend_entries, legend_title)
    ax.set_title(_title(frame), fontsize="medium", parse_math=False)
    return ax


def draw_underlay(ax: Axes, frame: xr.Dataset) -> Array:
    """Draw a snapshot from `load_snapshot` in grey, as the background of a map.

    Returns the two edge vectors of its box or lattice as rows, in the units of the axes.
    """
    if "positions" in frame:
        _draw_disks(ax, frame).set_facecolor("0.25")
        return _box_vectors(frame)[:2, :2]
    values = frame["grid"].values
    plane = as_plane(values, padding=0)
    # The greys stop short of black, so that the map shows on them.
    ax.imshow(plane, origin="lower", cmap="Greys", vmax=values.max() + np.ptp(values) / 2)
    return np.diag(plane.shape[::-1])


def _draw_disks(ax: Axes, frame: xr.Dataset) -> EllipseCollection:
    """Draw the particles to scale in their box, and return them for the caller to colour."""
    centres, low, high, diameter = particle_disks(frame)
    disks = EllipseCollection(
        widths=diameter,
        heights=diameter,
        angles=0,
        units="xy",
        offsets=centres,
        offset_transform=ax.transData,
        linewidths=0,
    )
    ax.add_collection(disks)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    label_axes(ax, "x", "y")
    return disks


def _colour_disks_by_value(
    ax: Axes, disks: EllipseCollection, values: xr.DataArray, limits: tuple[float, float] | None
) -> None:
    """Colour each disk by its value or its direction, and add a colour bar."""
    are_vectors = values.ndim > 1
    if are_vectors or values.name == "headings":
        angles = np.arctan2(*values.values.T[1::-1]) if are_vectors else values.values
        disks.set(array=angles % math.tau, cmap="hsv", clim=(0, math.tau))
        label = f"{label_text(values)} (rad)"
    else:
        disks.set(array=values.values, clim=limits or (None, None))
        label = label_text(values)
    ax.figure.colorbar(disks, ax=ax, label=label)


def _draw_lattice(
    ax: Axes, grid: xr.DataArray, active: Array | None, limits: tuple[float, float] | None
) -> list[Patch]:
    """Draw a lattice, and return the legend entries of its states, unless it has a colour bar."""
    painting = paint(grid, active, limits)
    if painting.scale is not None:
        ax.figure.colorbar(painting.scale, ax=ax, label=label_text(grid))
    ax.imshow(painting.image, origin=grid.attrs.get("origin", "lower"))
    label_axes(ax, "x (sites)", "y (sites)" if grid.ndim > 1 else "row of the folded ring")
    return [
        Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5, label=state)
        for state, colour in painting.state_colours.items()
    ]


def _title(frame: xr.Dataset) -> str:
    """Return the snapshot's model, control value and time, as far as they are known."""
    parts = [frame.attrs["model"]] if frame.attrs.get("model") else []
    for dim in stack_dims(frame):
        if dim in frame.coords and dim not in ("model", "seed") and np.isfinite(frame[dim]):
            parts.append(f"{dim} {frame[dim].item():g}")
    return ", ".join(parts)


# What a picture shows


def load_snapshot(frame: xr.Dataset) -> xr.Dataset:
    """Check that `frame` is one computed snapshot, and load it without its film or any padding."""
    if not isinstance(frame, xr.Dataset) or "grid" not in frame:
        raise InputError("expected one snapshot of the Dataset that open_snapshots returns")
    if "frame" in frame.dims and "frame" not in frame["grid"].dims:
        frame = frame.drop_dims("frame")
    index_dims = [dim for dim in stack_dims(frame) if dim in frame.dims]
    if several := [dim for dim in index_dims if frame.sizes[dim] > 1]:
        raise InputError(f"select one snapshot first: there are several along {', '.join(several)}")
    frame = frame.squeeze(index_dims).compute()
    if frame["grid"].isnull().any():
        raise InputError("there is nothing to draw: this snapshot is not computed yet")
    if "positions" in frame:
        frame = frame.dropna("particle", subset=["positions"])
    return frame


def check_field(snapshots: xr.Dataset, field: str | None) -> None:
    """Raise InputError unless `field` is None or names a field that can be drawn in colour."""
    names = snapshots.data_vars.keys() - {"box", "positions"}
    if field is not None and field not in names:
        raise InputError(unknown_name_message("field", field, map(str, names)))


def field_to_draw(frame: xr.Dataset, field: str | None) -> xr.DataArray:
    """Return the named field, or by default the positions if there are any, or else the grid."""
    if field:
        return frame[field]
    return frame["positions"] if "positions" in frame else frame["grid"]


def active_mask(frame: xr.Dataset) -> Array | None:
    """Return a mask of the active sites or particles, or None if the model defines no activity.

    A user's model stores the mask with the snapshot. A built-in model is rebuilt from the
    snapshot's coordinates and attributes, and computes the mask.
    """
    if "active" in frame:
        return frame["active"].values > 0
    model_class = MODELS.get(frame.attrs.get("kind", ""))
    if model_class is None:
        return None
    parameters = {name: coord.item() for name, coord in frame.coords.items() if not coord.ndim}
    parameters.update(frame.attrs)
    model = model_class(**{name: parameters[name] for name in model_class.model_fields})
    return model.mark_active({str(name): array.values for name, array in frame.items()})


class Disks(NamedTuple):
    """The particles of a snapshot, projected onto the x–y plane."""

    centres: Array
    """The x and y of each particle, wrapped into the box along its periodic axes."""
    low: Array
    """The smallest x and y of the box."""
    high: Array
    """The largest x and y of the box."""
    diameter: float


def particle_disks(frame: xr.Dataset) -> Disks:
    """Return the disks that represent a snapshot's particles.

    Particles that have no diameter get half their mean spacing. That spacing is computed for at
    least 100 particles, so that a few particles do not become huge.
    """
    positions = frame["positions"]
    box_vectors = _box_vectors(frame)
    periodic = np.array(positions.attrs.get("periodic", True), bool)
    periodic_image = np.floor(box_fractions(positions.values, box_vectors)) * periodic
    centres = positions.values - periodic_image @ box_vectors

    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ box_vectors[:2, :2]
    low, high = corners.min(axis=0), corners.max(axis=0)
    spacing = math.sqrt(np.prod(high - low) / max(len(centres), 100))
    return Disks(centres[:, :2], low, high, diameter=positions.attrs.get("diameter", spacing / 2))


def _box_vectors(frame: xr.Dataset) -> Array:
    """Return the edge vectors of a snapshot's box, as the rows of a matrix."""
    if "box" in frame:
        box = frame["box"].values
    else:
        box = np.broadcast_to(frame["positions"].attrs["box"], frame.sizes["axis"])
    return box if box.ndim == 2 else np.diag(box)
