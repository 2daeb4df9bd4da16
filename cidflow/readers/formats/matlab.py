"""MATLAB's .mat files. Its users stack frames along the last axis."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from cidflow.readers.arrays import Labelled, choose, frames_of
from cidflow.readers.formats import hdf5
from cidflow.readers.frames import Format, Frame, InputFile, starts_with


def read(source: InputFile) -> Iterator[Frame]:
    import scipy.io

    with ExitStack() as stack:
        if hdf5.matches(source):  # version 7.3, whose axes are in reverse
            found = hdf5.datasets_in(stack.enter_context(hdf5.open_file(source)))
            arrays = {name: a for name, a in found.items() if not name.startswith("#")}
            arrays = {n: a for n, a in arrays.items() if a.attrs.get("MATLAB_class") != b"char"}
        else:
            arrays = dict(_members("", scipy.io.loadmat(source.path, simplify_cells=True)))
        names = [name for name, a in arrays.items() if a.size > 1 and a.dtype.kind in "biuf"]
        for name in choose(source, names):
            array = arrays[name][()].T if hdf5.matches(source) else arrays[name]
            yield from frames_of(source, Labelled(_frames_first(source, np.squeeze(array))))


def _members(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in structs and cells too."""
    if isinstance(value, Mapping):
        for name in (name for name in value if not name.startswith("__")):
            yield from _members(f"{path}/{name}".lstrip("/"), value[name])
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, item in enumerate(value, 1):
            yield from _members(f"{path}/{number}", item)
    elif hasattr(value, "shape"):
        yield path, value.toarray() if hasattr(value, "toarray") else value


def _frames_first(source: InputFile, array: Any) -> Any:
    """Unless its shape shows that it was saved from Python, with its frames first."""
    options, shape = source.options, array.shape
    ndim = 2 if options.for_particles else options.dimensions or array.ndim
    if ndim >= array.ndim:
        return array
    if options.for_particles:
        last, first = shape[1] in (2, 3), shape[-1] in (2, 3)
    else:
        last, first = (ndim > 1 and len(set(sides)) == 1 for sides in (shape[:ndim], shape[-ndim:]))
    if first and not last:
        return array
    if first or not last:
        source.warn(f"the frames of shape {shape} are taken to lie along its last axis")
    return np.moveaxis(array, range(ndim), range(-ndim, 0))


FORMAT = Format("mat", read, starts_with(b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), (), ("key",))
