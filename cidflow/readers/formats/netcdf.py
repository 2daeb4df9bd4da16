"""Arrays in netCDF files, either classic or netCDF-4, which is built on HDF5.

A netCDF file holds variables with named dimensions, perhaps in groups. --key chooses a variable by
its path. Dimensions such as ``time`` count frames, and so do those whose coordinate has the
attribute ``role = "control"``. xarray applies each variable's scale and offset.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cidflow.readers.arrays import TIME_DIMS, LabelledArray, array_frames, select_arrays
from cidflow.readers.compression import import_optional
from cidflow.readers.formats import hdf5
from cidflow.readers.frames import Format, Frame, InputFile

CLASSIC_SIGNATURES = (b"CDF\1", b"CDF\2")


def matches(source: InputFile) -> bool:
    """Return whether the file is classic netCDF, or HDF5 with netCDF's suffix or attribute."""
    if not hdf5.matches(source):
        return source.start.startswith(CLASSIC_SIGNATURES)
    if source.suffix == ".nc":
        return True
    return hdf5.satisfies(source, lambda file: "_NCProperties" in file.attrs)


def read(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of the chosen variables."""
    with open_groups(source) as groups:
        arrays = {
            f"{path}/{name}".lstrip("/"): array
            for path, group in groups.items()
            for name, array in group.data_vars.items()
            if array.ndim
        }
        for name in select_arrays(source, list(arrays)):
            yield from array_frames(source, _with_axis_labels(arrays[name]))


@contextmanager
def open_groups(source: InputFile) -> Iterator[dict[str, Any]]:
    """Open each group of a file as a lazy xarray Dataset, by its path. The root's path is "/"."""
    import xarray as xr

    # Times stay plain numbers, and frames are not kept in memory after they have been read.
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if source.start.startswith(CLASSIC_SIGNATURES):
        groups = {"/": xr.open_dataset(source.path, engine="scipy", **options)}
    else:
        import_optional("h5netcdf")
        groups = xr.open_groups(source.path, engine="h5netcdf", phony_dims="access", **options)
    with ExitStack() as stack:
        yield {path: stack.enter_context(group) for path, group in groups.items()}


def _with_axis_labels(array: Any) -> LabelledArray:
    """Return a DataArray's values together with its dimensions, controls and times."""
    dims = list(map(str, array.dims))
    coordinates = {dim: array[dim] for dim in dims if dim in array.coords}
    controls = [dim for dim, values in coordinates.items() if values.attrs.get("role") == "control"]
    times = next((values for dim, values in coordinates.items() if dim.lower() in TIME_DIMS), None)
    return LabelledArray(array.variable, dims=dims, counting=controls, times=times)


FORMAT = Format(name="netcdf", read=read, matches=matches, suffixes=(".nc",), takes=("key",))
