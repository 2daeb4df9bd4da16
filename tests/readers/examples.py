"""Seeded data and small helpers that several of the readers' tests share."""

import numpy as np
import pandas as pd
import xarray as xr
from skimage.filters import threshold_otsu

from cidflow.readers.series import Series

_text_rng = np.random.default_rng(0)
SPINS = _text_rng.choice([-1, 1], (3, 12, 10))
POINTS = _text_rng.uniform(0, 8, (3, 30, 3)).round(3)
TRACKS = pd.DataFrame(POINTS.reshape(-1, 3), columns=list("xyz")).assign(
    frame=np.repeat([0, 1, 2], 30)
)
_lattice_rng = np.random.default_rng(0)
# Frames of rising brightness, which thresholds of their own would treat differently.
STACK = (_lattice_rng.integers(0, 150, (5, 12, 20)) + 25 * np.arange(5)[:, None, None]).astype(
    np.uint8
)
BINARY = threshold_otsu(STACK.ravel()) < STACK
BITS = _lattice_rng.integers(0, 2, (6, 7))
SPIN_STACK = np.random.default_rng(0).integers(-1, 2, (5, 12, 12))
FILM = xr.DataArray(SPIN_STACK, {"time": [0, 1, 10, 100, 1000]}, ("time", "y", "x"), "spin")
_image_rng = np.random.default_rng(0)
PLANE = _image_rng.integers(0, 256, (12, 20), np.uint8)


def lines(table, form="{}", gap=" "):
    return "".join(gap.join(map(form.format, row)) + "\n" for row in table)


def positions(path, **options):
    return [item.frame.positions for item in Series(path, options)]


def dump(step):
    head = f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n30\nITEM: BOX BOUNDS\n" + "0 8\n" * 3
    return head + "ITEM: ATOMS x y z\n" + lines(POINTS[0])


def histogram(fractions, bins):
    return np.histogramdd(fractions, bins, [(0, 1)] * fractions.shape[1])[0].T


def values(path, **options):
    return [item.frame.values for item in Series(path, options)]
