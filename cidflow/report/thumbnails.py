"""Drawing one snapshot as a small WebP image. Pillow does this far faster than a figure would."""

import base64
import io
import math
from typing import Any, NamedTuple, TypedDict

import matplotlib as mpl
import numpy as np
import xarray as xr
from PIL import Image, ImageColor, ImageDraw

from cidflow.core.errors import CidflowError
from cidflow.core.typing import Array
from cidflow.plots.painting import paint
from cidflow.plots.snapshots import active_mask, particle_disks
from cidflow.plots.style import BLUE, VERMILION

# The longest side of a picture of a lattice, and of a picture of particles.
_LATTICE_PIXELS = 256
_DISKS_PIXELS = 448
# Only a corner is shown of a lattice with more sites than this along an axis.
_MAX_SITES_PER_AXIS = 2048
# The number of values by which the key illustrates a continuous colour scale.
_SCALE_SAMPLES = 5


class Thumbnail(TypedDict):
    """The image of a snapshot, as ``page.js`` reads it."""

    image: str
    """A ``data:`` URL."""
    key: list[tuple[str, str]]
    """Pairs of a label and its colour, as ``#rrggbb``."""
    note: str
    """How the image differs from the whole snapshot, if it does."""
    exact: bool
    """Whether each pixel is one site, in which case the browser must not smooth the image."""


class _Drawing(NamedTuple):
    """An image before it is encoded. `key` maps each label to a Matplotlib colour."""

    image: Image.Image
    key: dict[str, Any]
    note: str = ""
    is_averaged: bool = False


def draw_thumbnail(snapshot: xr.Dataset) -> Thumbnail:
    """Draw a snapshot's particles if it has any, and otherwise its lattice."""
    try:
        active = active_mask(snapshot)
    except (CidflowError, KeyError):  # The model may have changed since the snapshot was stored.
        active = None
    has_particles = "positions" in snapshot
    if has_particles:
        drawing = _Drawing(_draw_disks(snapshot, active), key={})
    else:
        drawing = _draw_lattice(snapshot["grid"], active)
    key = dict(drawing.key)
    if active is not None and active.any():
        key["active"] = VERMILION

    # In lossless mode, `quality` is the effort that is spent on compression.
    lossless = not drawing.is_averaged
    buffer = io.BytesIO()
    drawing.image.save(buffer, "webp", lossless=lossless, quality=20 if lossless else 60, method=1)
    return Thumbnail(
        image="data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode(),
        key=[(label, mpl.colors.to_hex(colour)) for label, colour in key.items()],
        note=drawing.note,
        exact=lossless and not has_particles,
    )


def _draw_lattice(grid: xr.DataArray, active: Array | None) -> _Drawing:
    """Draw one pixel for each site, and average over blocks if that gives too large an image."""
    max_length = _MAX_SITES_PER_AXIS if grid.ndim > 1 else _LATTICE_PIXELS**2
    corner = (slice(max_length),) * grid.ndim
    shown = grid[corner]
    colours, key, scale = paint(shown, None if active is None else active[corner])
    if scale is not None:
        samples = np.linspace(*scale.get_clim(), _SCALE_SAMPLES)
        key = {f"{value:.3g}": scale.to_rgba(value) for value in samples}
    # The rows are reversed, because an image's first row is at the top.
    image = Image.fromarray((colours[::-1, :, :3] * 255).astype(np.uint8))
    block = math.ceil(max(image.size) / _LATTICE_PIXELS)

    notes = []
    if shown.size < grid.size:
        notes.append("a part")
    if grid.ndim > 2:
        notes.append("the first plane")
    if grid.ndim == 1:
        notes.append("folded into rows")
    if block > 1:
        notes.append(f"each pixel the mean of {block} × {block} sites")
    return _Drawing(image.reduce(block), key, note=", ".join(notes), is_averaged=block > 1)


def _draw_disks(snapshot: xr.Dataset, active: Array | None) -> Image.Image:
    """Draw particles in three flat colours, as smooth edges would take six times the space."""
    positions, low, high, diameter = particle_disks(snapshot)
    pixels_per_length = _DISKS_PIXELS / (high - low).max()
    width, height = np.maximum((high - low) * pixels_per_length, 2).astype(int).tolist()
    radius = max(diameter * pixels_per_length / 2 - 0.5, 0.5)
    centres = (positions - low) * pixels_per_length
    if active is None:
        active = np.zeros(len(positions), bool)

    image = Image.new("P", (width, height))
    palette = ["white", BLUE, VERMILION]
    image.putpalette([channel for colour in palette for channel in ImageColor.getrgb(colour)])
    draw = ImageDraw.Draw(image)
    for (x, y), is_active in zip(centres.tolist(), active.tolist(), strict=True):
        bounds = (x - radius, height - y - radius, x + radius, height - y + radius)
        draw.ellipse(bounds, fill=palette.index(VERMILION if is_active else BLUE))
    return image.convert("RGB")
