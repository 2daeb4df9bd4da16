"""Results as files for other programs."""

from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from cidflow._errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def export(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Write results, or any answer of the analysis, to a ``.csv`` or a netCDF (``.nc``) file.

    A CSV file has a row for each point that is done. Text that a spreadsheet would take for a
    formula is written after an apostrophe.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"{path}: the name must end in .csv or .nc")
    dataset = (data if isinstance(data, xr.Dataset) else data.to_dataset()).compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")  # A failure must not cost an older file.
    try:
        if path.suffix.lower() == ".csv":
            _table(dataset).to_csv(partial, index=False)
        else:
            dataset.to_netcdf(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _table(dataset: xr.Dataset) -> Any:
    if not dataset.dims:
        dataset = dataset.expand_dims("row")
    table = dataset.to_dataframe().reset_index()
    if "done" in table:
        table = table[table.pop("done")]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    return table


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
