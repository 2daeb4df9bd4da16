"""Export of results to CSV, netCDF and Zarr, for use in other programs."""

import tempfile
import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import xarray as xr

from cidflow.core.errors import InputError
from cidflow.core.filesystem import refuse_url
from cidflow.store.exports import for_export

# A spreadsheet evaluates a cell that starts with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")


def export(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Write results, or the output of any analysis, as CSV, netCDF or Zarr.

    A CSV file has one row for each point that is done. Text that a spreadsheet would evaluate as a
    formula is prefixed with an apostrophe. The netCDF and Zarr formats also carry the store's sweep
    and software versions, and `cidflow.open_results` can read them.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        The data to write. A DataArray that has no name is written as ``value``.
    path : str or path-like
        The local destination. Its suffix, ``.csv``, ``.nc`` or ``.zarr``, selects the format. An
        existing file is replaced once the new one is complete. A Zarr folder is never replaced.

    Raises
    ------
    InputError
        If `path` has another suffix, is a URL, or is an existing folder.

    Examples
    --------
    >>> from pathlib import Path
    >>> import xarray as xr
    >>> cid = xr.DataArray([0.25, 0.75], {"density": [0.1, 0.4]}, name="cid")
    >>> export(cid, "cid.csv")
    >>> Path("cid.csv").read_text().split()
    ['density,cid', '0.1,0.25', '0.4,0.75']
    """
    path = Path(path).expanduser()
    check_target(path)
    if not isinstance(data, xr.Dataset):
        data = data.to_dataset(name=data.name or "value")
    dataset = data.compute()

    path.parent.mkdir(parents=True, exist_ok=True)
    # Write beside the destination and then rename, so that a failure leaves an older file intact.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        temporary = Path(folder, path.name)
        if path.suffix.lower() == ".csv":
            _write_csv(dataset, temporary)
        elif path.suffix.lower() == ".nc":
            for_export(dataset).to_netcdf(temporary)
        else:
            _write_zarr(dataset, temporary)
        temporary.replace(path)


def check_target(path: Path, more: tuple[str, ...] = (), inputs: Iterable[str] = ()) -> None:
    """Raise InputError unless `path` is a valid destination for an export.

    `more` lists further suffixes that the caller can write. `inputs` are the files being read,
    which must not be overwritten.
    """
    refuse_url(path)
    suffixes = (".csv", ".nc", ".zarr", *more)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if path.is_dir() or path.resolve() in {Path(name).resolve() for name in inputs}:
        raise InputError(f"{path} would be overwritten; give another name")


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    """Write one row for each point that is done."""
    if not dataset.dims:
        dataset = dataset.expand_dims("row")
    table = dataset.to_dataframe().reset_index()
    if "done" in table:
        if table["done"].dtype == bool:
            table = table[table["done"]].drop(columns="done")
        else:  # An average over seeds has made it a fraction, which is kept as a column.
            table = table[table["done"] > 0]
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_escape_formula)
    table.to_csv(path, index=False)


def _escape_formula(value: object) -> object:
    if isinstance(value, str) and value.startswith(_FORMULA_PREFIXES):
        return f"'{value}"
    return value


def _write_zarr(dataset: xr.Dataset, path: Path) -> None:
    """Write Zarr with consolidated metadata, because a web server cannot list the variables."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        for_export(dataset).to_zarr(path, consolidated=True)
