import pandas as pd
import pytest
import xarray as xr

import cidflow
from cidflow import analysis


def test_netcdf_holds_everything(command, reference, tmp_path):
    assert command("export", reference, "-o", tmp_path / "results.nc")[0] == 0
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "results.nc"), cidflow.open_results(reference)
    )


def test_csv_has_every_done_point_to_the_last_digit(command, reference, tmp_path):
    assert command("export", reference, "-o", tmp_path / "results.csv")[0] == 0
    table = pd.read_csv(tmp_path / "results.csv", converters={"cid": float})
    results = cidflow.open_results(reference).load()
    assert len(table) == 40
    for row in table.itertuples():
        point = results.sel(model=row.model, density=row.density, time=row.time, seed=row.seed)
        assert (row.cid, row.size) == (point.cid, point["size"])


def test_what_is_derived_from_results_exports_too(reference, tmp_path):
    results = cidflow.open_results(reference)
    for derived, rows in (results.mean("seed"), 20), (results.cid - results.cid_raw, 64):
        analysis.export(derived, tmp_path / "derived.csv")
        assert len(pd.read_csv(tmp_path / "derived.csv")) == rows


def test_text_stays_text(tmp_path):
    labels = ["=1+1", 'a,"b"\nc']
    analysis.export(xr.DataArray([-1.0, 2.0], {"model": labels}, name="x"), tmp_path / "x.csv")
    assert pd.read_csv(tmp_path / "x.csv").values.tolist() == [["'=1+1", -1], [labels[1], 2]]
    with pytest.raises(cidflow.InputError, match=r"\.csv, \.nc"):
        analysis.export(xr.Dataset(), tmp_path / "x.xlsx")
