"""Results as files for other programs."""

import tempfile
import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from cidflow.core.errors import InputError
from cidflow.core.filesystem import refuse_url
from cidflow.store.exports import for_export

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def export(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Write results, or any answer of the analysis, as ``.csv``, netCDF (``.nc``) or ``.zarr``.

    A CSV file has a row for each point that is done. Text that a spreadsheet would take for a
    formula is written after an apostrophe. A file is replaced, but a Zarr folder never is.
    The other two formats carry the store's sweep and versions, and `open_results` reads them.
    """
    path = Path(path).expanduser()
    check_target(path)
    dataset = (
        data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
    ).compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # A failure costs no older file.
        partial = Path(folder, path.name)
        if path.suffix.lower() == ".csv":
            _table(dataset).to_csv(partial, index=False)
        elif path.suffix.lower() == ".nc":
            for_export(dataset).to_netcdf(partial)
        else:
            with warnings.catch_warnings():  # A web server cannot list the variables.
                warnings.filterwarnings("ignore", "Consolidated metadata")
                for_export(dataset).to_zarr(partial, consolidated=True)
        partial.replace(path)


def check_target(path: Path, more: tuple[str, ...] = (), inputs: Iterable[str] = ()) -> None:
    refuse_url(path)
    suffixes = (".csv", ".nc", ".zarr", *more)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if path.is_dir() or path.resolve() in {Path(name).resolve() for name in inputs}:
        raise InputError(f"{path} would be overwritten; give another name")


def _table(dataset: xr.Dataset) -> Any:
    if not dataset.dims:
        dataset = dataset.expand_dims("row")
    table = dataset.to_dataframe().reset_index()
    if "done" in table:  # An average over seeds has made it a fraction.
        table = table[table.pop("done") if table["done"].dtype == bool else table["done"] > 0]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    return table


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
