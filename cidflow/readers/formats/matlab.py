"""MATLAB's .mat files, which hold named variables.

SciPy reads versions 5 to 7. An array inside a struct or a cell array is named by its path, such as
``run/spins`` or ``frames/1``. Version 7.3 is an HDF5 file that stores the axes in reverse order.

--key chooses among the numeric arrays of more than one element. Axes of length 1 are dropped.
MATLAB users stack frames along the last axis, so that is the default for particles, and when the
number of dimensions is given; see `_move_frames_first`.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from cidflow.core.typing import Array
from cidflow.readers.arrays import LabelledArray, array_frames, select_arrays
from cidflow.readers.formats import hdf5
from cidflow.readers.frames import Format, Frame, InputFile, starts_with

_SIGNATURES = (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")


def read(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of the chosen arrays."""
    import scipy.io

    is_hdf5 = hdf5.matches(source)
    with ExitStack() as stack:
        if is_hdf5:
            arrays = _find_hdf5_arrays(stack.enter_context(hdf5.open_file(source)))
        else:
            arrays = dict(_walk_arrays("", scipy.io.loadmat(source.path, simplify_cells=True)))
        names = [
            name for name, array in arrays.items() if array.size > 1 and array.dtype.kind in "biuf"
        ]
        for name in select_arrays(source, names):
            array = arrays[name][()].T if is_hdf5 else arrays[name]
            yield from array_frames(
                source, LabelledArray(_move_frames_first(source, np.squeeze(array)))
            )


def _find_hdf5_arrays(file: Any) -> dict[str, Any]:
    """Return a version 7.3 file's datasets, except text and internal groups such as #refs#."""
    return {
        name: dataset
        for name, dataset in hdf5.find_datasets(file).items()
        if not name.startswith("#") and dataset.attrs.get("MATLAB_class") != b"char"
    }


def _walk_arrays(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the path and the dense array of everything in `value`, entering structs and cells."""
    if isinstance(value, Mapping):
        for name, member in value.items():
            if not name.startswith("__"):  # SciPy adds entries such as __header__.
                yield from _walk_arrays(f"{path}/{name}".lstrip("/"), member)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, member in enumerate(value, 1):
            yield from _walk_arrays(f"{path}/{number}", member)
    elif hasattr(value, "shape"):
        is_sparse = hasattr(value, "toarray")
        yield path, value.toarray() if is_sparse else value


def _move_frames_first(source: InputFile, array: Array) -> Array:
    """Return a stack of frames with the axes that count frames in front.

    MATLAB users put those axes last, but a file saved from Python has them first. An order is
    plausible if it gives frames of two or three columns, for particles, or frames with equal sides,
    for lattices. Python's order is taken only if it alone is plausible. If both or neither are,
    MATLAB's order is taken with a warning.
    """
    options = source.options
    shape = array.shape
    frame_ndim = 2 if options.for_particles else (options.dimensions or array.ndim)
    if frame_ndim >= array.ndim:
        return array
    if options.for_particles:
        fits_frames_last = shape[1] in (2, 3)
        fits_frames_first = shape[-1] in (2, 3)
    else:
        fits_frames_last = _has_equal_sides(shape[:frame_ndim])
        fits_frames_first = _has_equal_sides(shape[-frame_ndim:])
    if fits_frames_first and not fits_frames_last:
        return array
    if fits_frames_first == fits_frames_last:
        source.warn(f"the frames of shape {shape} are taken to lie along its last axis")
    return np.moveaxis(array, range(frame_ndim), range(-frame_ndim, 0))


def _has_equal_sides(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and len(set(shape)) == 1


FORMAT = Format(name="mat", read=read, matches=starts_with(*_SIGNATURES), takes=("key",))
