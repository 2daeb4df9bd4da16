"""Results with known answers."""

import numpy as np
import xarray as xr


def results_of(function, density, time=(1.0,), seeds=4, noise=0.0, rng=None, label="toy"):
    density, time = np.asarray(density, float), np.asarray(time, float)
    exact = np.broadcast_to(function(density[:, None], time), (len(density), len(time)))
    values = exact[..., None] + noise * (rng or np.random.default_rng(0)).normal(
        size=(*exact.shape, seeds)
    )
    coords = {"model": [label], "density": density, "time": time, "seed": range(seeds)}
    return xr.Dataset({"cid": (tuple(coords), values[None])}, coords)
