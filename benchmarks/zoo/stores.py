"""The zoo's sweeps are kept in ``build/zoo``, so each is simulated once."""

from pathlib import Path

import xarray as xr

import cidflow

FOLDER = Path(__file__).parents[2] / "build/zoo"


def results_of(sweep: cidflow.Sweep, name: str) -> xr.Dataset:
    return cidflow.run(sweep, FOLDER / f"{name}.zarr", progress=False)
