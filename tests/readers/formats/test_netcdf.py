"""Arrays in netCDF files."""

import pytest
import scipy.io
from numpy.testing import assert_array_equal

import cidflow
from tests.readers.examples import FILM, SPIN_STACK


@pytest.mark.parametrize(
    ("engine", "format"), [("scipy", None), ("h5netcdf", None), ("h5netcdf", "hdf5")]
)
def test_netcdf_by_its_axes_names(grids, tmp_path, engine, format):
    FILM.astype("i2").transpose("y", "time", "x").to_netcdf(tmp_path / "a", engine=engine)
    assert_array_equal(grids(tmp_path / "a", format=format), SPIN_STACK)
    assert_array_equal(cidflow.measure_files(tmp_path / "a", format=format).time, FILM.time)


def test_netcdf_scales_are_applied(grids, tmp_path):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 12), file.createDimension("x", 12)
        variable = file.createVariable("phi", "h", ("y", "x"))
        variable[:], variable.scale_factor, variable.add_offset = SPIN_STACK[0], 0.5, 10.0
    assert_array_equal(grids(tmp_path / "a.nc", threshold=10.25), SPIN_STACK[:1] > 0)
