"""TIFF images and stacks, read through tifffile.

A TIFF file is a list of *pages*, each of which usually holds one image plane. Using the metadata
of ImageJ, OME or tifffile itself, tifffile groups the pages into *series*: arrays whose axes are
named by letters, in any order::

    T  time      Z  depth      C  channel
    Y  rows      X  columns    S  the samples of a pixel, such as red, green and blue

Each plane is a frame, or with ``--dimensions 3`` each volume. --channel chooses along C or S, and
--key chooses a series. An OME series may be spread over a set of files, in which case each file
yields only the frames that start in it.
"""

import logging
import logging.handlers
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import (
    DataInOtherFileError,
    Format,
    InputFile,
    Lattice,
    check_header_count,
    starts_with,
)
from cidflow.readers.thresholding import brightness, indexed_picture_values

# Classic TIFF and BigTIFF, each in both byte orders.
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SUPPORTED_PLANE_AXES = ("YX", "YXS", "SYX")
# Planes are read with time varying slowest and depth fastest. Any other axis comes in between.
_AXIS_RANKS = {"T": 0, "Z": 2}
_OTHER_AXIS_RANK = 1
# ImageJ's code for a calibration function that is a straight line.
_LINEAR_CALIBRATION = 0
# A BufferingHandler discards its records when it has this many, so the number is out of reach.
_LOG_CAPACITY = 10**6

_PlaneIndex = tuple[int, ...]
"""The position of a plane along each of the axes that precede the plane's own."""


def read(source: InputFile) -> Iterator[Lattice]:
    """Yield the complete planes or volumes of the chosen series."""
    if source.options.dimensions not in (None, 2, 3):
        raise InputError("its frames have 2 dimensions, or 3 as volumes; see --dimensions")
    with _capture_errors() as error_log, import_optional("tifffile").TiffFile(source.path) as tiff:
        stacks = [_Stack(source, tiff, series) for series in _choose_series(source, tiff)]
        frames: Iterator[Array] = (frame for stack in stacks for frame in stack.frames())
        frame_count = 0
        try:
            if source.options.dimensions == 3 and not any(stack.frame_axes for stack in stacks):
                # Each plane was written as a separate series, and together they are one volume.
                frames = iter([np.stack(list(frames))])
            for frame in frames:
                yield Lattice(frame, grey=True)
                frame_count += 1
        except EOFError:
            source.report_truncation(frame_count)
            return
        if error_log.buffer:
            source.report_truncation(frame_count)
        elif not frame_count:
            raise DataInOtherFileError(
                "what you ask for lies in another file of its set; give them all"
            )


def _choose_series(source: InputFile, tiff: Any) -> list[Any]:
    """Return the series that --key names or numbers, or else all. Thumbnails are ignored."""
    all_series = [series for series in tiff.series if not series.keyframe.is_reduced]
    if not all_series:
        raise InputError("the file holds no picture")
    key = source.options.key
    if key is not None:
        numbers = [str(number) for number in range(len(all_series))]
        for number, series in zip(numbers, all_series, strict=True):
            if key in (number, series.name):
                return [series]
        raise InputError(unknown_name_message("series", key, numbers))

    if len(all_series) > 1:
        # Single pages of one shape are just a stack that was written one page at a time.
        shapes = {series.shape for series in all_series}
        if tiff.is_ome or len(shapes) > 1 or len(all_series[0]) > 1:
            source.warn(
                f"its {len(all_series)} series follow each other; to choose one, give --key, from 0"
            )
    return all_series


class _Stack:
    """One series of a TIFF file, viewed as planes that are arranged along some outer axes.

    Attributes
    ----------
    frame_axes
        The indices of the outer axes that count planes, from the slowest to the fastest. They
        exclude the channel axis and axes of length 1.
    """

    def __init__(self, source: InputFile, tiff: Any, series: Any) -> None:
        self._source = source
        self._tiff = tiff
        self._series = series
        self._array = None  # The whole series, if it cannot be read one page at a time.

        page = series.keyframe
        check_header_count(math.prod(page.shape), "pixels")
        axes = series.axes
        shape = series.shape
        outer_ndim = len(axes) - len(page.axes)
        pages_are_planes = (
            outer_ndim >= 0 and axes[outer_ndim:] == page.axes and shape[outer_ndim:] == page.shape
        )
        if not pages_are_planes:  # This happens if time or the channel is the last axis.
            self._array, axes = _load_with_planes_last(series)
            shape = self._array.shape
            outer_ndim = axes.index("Y")
        elif series.is_truncated and series.dataoffset is not None:
            # For a stack of over 4 GB, ImageJ lists one page, and the others' pixels follow it.
            tifffile = import_optional("tifffile")
            self._array = tifffile.memmap(tiff.filehandle.path, mode="r").reshape(shape)

        self._outer_axes = axes[:outer_ndim]
        self._outer_shape = shape[:outer_ndim]
        self._plane_axes = axes[outer_ndim:]
        if self._plane_axes not in _SUPPORTED_PLANE_AXES:
            raise InputError(f"cannot read a page with the axes {page.axes} and shape {page.shape}")
        self._channel_count = shape[axes.index("C")] if "C" in self._outer_axes else 1
        self.frame_axes = sorted(
            (axis for axis in range(outer_ndim) if axes[axis] != "C" and shape[axis] > 1),
            key=lambda axis: _AXIS_RANKS.get(axes[axis], _OTHER_AXIS_RANK),
        )
        self._axes_description = f"axes {series.axes} of {' × '.join(map(str, series.shape))}"

    def frames(self) -> Iterator[Array]:
        """Yield each plane, or with --dimensions 3 each volume along the fastest frame axis."""
        dimensions = self._source.options.dimensions
        indices = self._plane_indices()
        as_volumes = dimensions == 3 and bool(self.frame_axes)
        expected_axis_count = 2 if as_volumes else 1
        if len(self.frame_axes) > expected_axis_count and dimensions != 2:
            hint = "" if as_volumes else "; for a volume at each time, give --dimensions 3"
            self._source.warn(
                f"its pages span several axes ({self._axes_description}), and run together{hint}"
            )
        depth = self._outer_shape[self.frame_axes[-1]] if as_volumes else 1
        for start in range(0, len(indices), depth):
            if self._is_in_this_file(indices[start]):
                planes = [self._read_plane(index) for index in indices[start : start + depth]]
                yield np.stack(planes) if as_volumes else planes[0]

    def _plane_indices(self) -> list[_PlaneIndex]:
        """Return the index of each plane of the chosen channel, in the order of reading."""
        index = [0] * len(self._outer_axes)
        if self._channel_count > 1:
            channel = self._source.options.channel
            if channel is None or channel >= self._channel_count:
                raise InputError(
                    f"its pages are {self._channel_count} channels; choose one with --channel, "
                    "from 0 (if they are really frames, save the stack with the axes TYX)"
                )
            index[self._outer_axes.index("C")] = channel
        indices = []
        for positions in np.ndindex(*(self._outer_shape[axis] for axis in self.frame_axes)):
            for axis, position in zip(self.frame_axes, positions, strict=True):
                index[axis] = position
            indices.append(tuple(index))
        return indices

    def _page(self, index: _PlaneIndex) -> Any:
        """Return a plane's page, or None if it is missing. Raise EOFError beyond the last page."""
        page_number = int(np.ravel_multi_index(index, self._outer_shape)) if index else 0
        try:
            return self._series[page_number]
        except IndexError:
            raise EOFError from None

    def _is_in_this_file(self, index: _PlaneIndex) -> bool:
        """Return whether a plane is in this file, and warn if no file of the set has it."""
        if self._array is not None:
            return True
        page = self._page(index)
        if page is None:
            self._source.warn("some planes that it lists are missing, and are left out")
            return False
        return page.parent is self._tiff

    def _read_plane(self, index: _PlaneIndex) -> Array:
        """Return one value for each pixel of a plane, as ImageJ would show it."""
        if self._array is None:
            pixels = _decode_page(self._page(index))
        else:
            pixels = np.array(self._array[index])
        values, description = self._pixel_values(pixels)

        metadata = self._tiff.imagej_metadata or {}
        if metadata.get("cf") == _LINEAR_CALIBRATION:  # ImageJ also stores signed values this way.
            values = metadata.get("c0", 0) + metadata.get("c1", 1) * values.astype(float)
            description = "calibrated values"
        elif "cf" in metadata:
            self._source.warn(
                "ImageJ's calibration is left out, so a threshold applies to the raw values"
            )
        self._source.describe([description, self._axes_description])
        return values

    def _pixel_values(self, pixels: Array) -> tuple[Array, str]:
        """Reduce each pixel's samples to one value. Return the values and their description."""
        source = self._source
        channel = source.options.channel
        page = self._series.keyframe
        photometric = page.photometric.name
        if self._plane_axes == "SYX":
            if photometric == "RGB" and channel is None:
                source.warn(
                    f"its {len(pixels)} planes are marked as colours, and so make one frame"
                )
            pixels = np.moveaxis(pixels, 0, -1)
        if photometric == "SEPARATED" and pixels.shape[2:] == (4,) and channel is None:
            pixels = _cmyk_to_rgb(pixels)
            photometric = "RGB"

        if self._channel_count > 1 and pixels.ndim == 2:
            return pixels, f"channel {channel}"
        if photometric == "PALETTE":
            return indexed_picture_values(source, pixels, page.colormap.T)
        if pixels.ndim == 3 and channel is None:
            sample_count = pixels.shape[-1]
            is_colour = photometric in ("RGB", "YCBCR") and sample_count <= 4
            is_grey_with_alpha = sample_count == 2 and any(page.extrasamples)
            if not (is_colour or is_grey_with_alpha):
                raise InputError(
                    f"it has {sample_count} channels; choose one with --channel, from 0"
                )
        return brightness(source, pixels)


def _load_with_planes_last(series: Any) -> tuple[Array, str]:
    """Load a whole series, and move Y, X and S to the end. Return the array and its axes."""
    axes = series.axes
    if "Y" not in axes or "X" not in axes:
        raise InputError(f"cannot read a series with the axes {axes} and shape {series.shape}")
    # `find` returns -1 for all other axes, so they come first and keep their order.
    order = sorted(range(len(axes)), key=lambda axis: "YXS".find(axes[axis]))
    return series.asarray().transpose(order), "".join(axes[axis] for axis in order)


def _cmyk_to_rgb(pixels: Array) -> Array:
    full_scale = np.iinfo(pixels.dtype).max
    transmitted = 1 - pixels / full_scale
    return np.rint(full_scale * transmitted[..., :3] * transmitted[..., 3:]).astype(pixels.dtype)


def _decode_page(page: Any) -> Array:
    """Return the pixels of a page, or raise EOFError if the file ends before they do."""
    if page is None:
        raise InputError("a plane of a volume is missing")
    extents = zip(page.dataoffsets, page.databytecounts, strict=False)
    data_end = max((offset + size for offset, size in extents), default=math.inf)
    if data_end > page.parent.filehandle.size:
        raise EOFError
    try:
        with warnings.catch_warnings():
            # tifffile warns when it reopens another file of the set.
            warnings.filterwarnings("ignore", ".*closed file")
            return page.asarray()
    except RuntimeError as error:
        raise InputError(f"a page cannot be decoded: {error}") from None


@contextmanager
def _capture_errors() -> Iterator[logging.handlers.BufferingHandler]:
    """Collect the errors that tifffile logs, which are its only sign of missing pages."""
    handler = logging.handlers.BufferingHandler(_LOG_CAPACITY)
    handler.setLevel(logging.ERROR)
    logger = logging.getLogger("tifffile")
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)


FORMAT = Format(
    name="tiff",
    read=read,
    matches=starts_with(*_SIGNATURES),
    suffixes=(".tif", ".tiff"),
    takes=("channel", "key"),
)
