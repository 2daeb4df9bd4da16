"""Arrays in netCDF files, with their scales and offsets applied by xarray."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cidflow.readers.arrays import TIMES, Labelled, choose, frames_of
from cidflow.readers.compression import import_optional
from cidflow.readers.formats import hdf5
from cidflow.readers.frames import Format, Frame, InputFile

CLASSIC = (b"CDF\1", b"CDF\2")


def matches(source: InputFile) -> bool:
    if hdf5.matches(source):
        return source.suffix == ".nc" or hdf5.holds(source, lambda f: "_NCProperties" in f.attrs)
    return source.start.startswith(CLASSIC)


@contextmanager
def open_groups(source: InputFile) -> Iterator[dict[str, Any]]:
    """A lazy Dataset for each group, by its path."""
    import xarray as xr

    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if source.start.startswith(CLASSIC):
        groups = {"/": xr.open_dataset(source.path, engine="scipy", **options)}
    else:
        import_optional("h5netcdf")
        groups = xr.open_groups(source.path, engine="h5netcdf", phony_dims="access", **options)
    with ExitStack() as stack:
        yield {path: stack.enter_context(group) for path, group in groups.items()}


def read(source: InputFile) -> Iterator[Frame]:
    with open_groups(source) as groups:
        arrays = {
            f"{path}/{name}".lstrip("/"): array
            for path, group in groups.items()
            for name, array in group.data_vars.items()
            if array.ndim
        }
        for name in choose(source, list(arrays)):
            array = arrays[name]
            dims, coordinates = list(map(str, array.dims)), array.coords
            controls = [
                n for n in dims if n in coordinates and array[n].attrs.get("role") == "control"
            ]
            times = next((array[n] for n in dims if n.lower() in TIMES and n in coordinates), None)
            yield from frames_of(source, Labelled(array.variable, dims, controls, times))


FORMAT = Format("netcdf", read, matches, (".nc",), ("key",))
