"""Arrays in HDF5, netCDF and MATLAB files; and the formats that are only named."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import ase.build
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import cidflow
from cidflow import InputError

STACK = np.random.default_rng(0).integers(-1, 2, (5, 12, 12))
FILM = xr.DataArray(STACK, {"time": [0, 1, 10, 100, 1000]}, ("time", "y", "x"), "spin")


def test_hdf5(grids, tmp_path):
    with h5py.File(path := tmp_path / "a.dat", "w") as file:
        file.create_dataset("run/spins", data=STACK, compression="gzip")
        file["temperature"] = 2.2
    assert_array_equal(grids(path, dimensions=2), STACK)
    with h5py.File(path, "w", userblock_size=512) as file:
        for time, frame in zip(FILM.time.values, STACK, strict=True):
            file[f"step{time}"] = frame
            file[f"step{time}"].attrs["time"] = time
    with pytest.raises(InputError, match=r"5 arrays.*'step\*'"):
        grids(path)
    assert_array_equal(grids(path, key="step*"), STACK)
    assert_array_equal(cidflow.measure_files(path, key="step*").time, FILM.time)


@pytest.mark.parametrize(
    ("engine", "format"), [("scipy", None), ("h5netcdf", None), ("h5netcdf", "hdf5")]
)
def test_netcdf_by_its_axes_names(grids, tmp_path, engine, format):
    FILM.astype("i2").transpose("y", "time", "x").to_netcdf(tmp_path / "a", engine=engine)
    assert_array_equal(grids(tmp_path / "a", format=format), STACK)
    assert_array_equal(cidflow.measure_files(tmp_path / "a", format=format).time, FILM.time)


def test_netcdf_scales_are_applied(grids, tmp_path):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 12), file.createDimension("x", 12)
        variable = file.createVariable("phi", "h", ("y", "x"))
        variable[:], variable.scale_factor, variable.add_offset = STACK[0], 0.5, 10.0
    assert_array_equal(grids(tmp_path / "a.nc", threshold=10.25), STACK[:1] > 0)


def test_matlab(grids, tmp_path):
    last, points = np.moveaxis(STACK, 0, -1), np.random.default_rng(0).random((4, 30, 2))
    arrays = {
        "s": {"last": last},
        "first": STACK,
        "row": STACK[0, :1],
        "xy": np.moveaxis(points, 0, -1),
    }
    scipy.io.savemat(path := tmp_path / "a.mat", {**arrays, "T": 2.2, "name": "run"})
    for key in "s/last", "first":
        assert_array_equal(grids(path, key=key, dimensions=2), STACK)
    assert_array_equal(grids(path, key="row"), STACK[0, :1])
    assert_array_equal(grids(path, key="xy", bins=3), grids(points, bins=3))
    with h5py.File(path, "w", userblock_size=512) as file:  # Version 7.3 is in Fortran's order.
        file["spins"] = last.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(grids(path, dimensions=2), STACK)


def test_arrays_saved_one_after_another(grids, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        for frame in STACK:
            np.save(file, frame)
    np.savez(tmp_path / "a.npz", *STACK, *STACK, *STACK)
    assert_array_equal(grids(tmp_path / "a.npy"), STACK)
    assert_array_equal(grids(tmp_path / "a.npz", key="arr_*"), [*STACK] * 3)


def advice_for(path):
    with pytest.raises(InputError, match="which cidflow does not read") as refusal:
        cidflow.measure_files(path)
    return str(refusal.value).rpartition(": ")[2].replace("FILE", path.name)


def test_the_advice_for_other_formats_can_be_followed(grids, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["x", "y"])
    names = {"pandas": pd, "numpy": np, "json": json}
    names["open"] = lambda name: io.StringIO(Path(name).read_text())
    for kind in "parquet", "feather", "json":
        getattr(table, f"to_{kind}")(path := tmp_path / f"table.{kind}")
        exec(advice_for(path), names)
        assert_array_equal(grids("out.csv", bins=4), grids(table.values, bins=4))
    (path := tmp_path / "lattice.json").write_text(json.dumps(STACK[0].tolist()))
    exec(advice_for(path), names)
    assert_array_equal(grids("out.npy"), STACK[:1])

    crystal = ase.build.bulk("Cu", cubic=True).repeat(2)
    for name in "a.traj", "a.cif", "POSCAR":
        crystal.write(tmp_path / name)
        program, *arguments = advice_for(tmp_path / name).split()
        subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True)
        assert grids("out.extxyz")[0].sum() == 32
        Path("out.extxyz").unlink()
    for kind in "zip", "gztar":
        assert "unpack it" in advice_for(Path(shutil.make_archive("all", kind, base_dir="out.csv")))


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"\xda\xce\xbe\x0a", "ND2"), (b"ZISRAWFILE", "CZI"), (b"CI,\0", "CINE"), (b"CDF\5", "CDF-5")],
)
def test_formats_are_named_by_their_content(grids, tmp_path, start, name):
    (tmp_path / "data").write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=name):
        grids(tmp_path / "data")
