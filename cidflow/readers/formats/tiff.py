"""TIFF stacks, by the axes that ImageJ, OME or tifffile has noted in them."""

import logging
import logging.handlers
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Elsewhere, Format, InputFile, Lattice, check_claim, starts_with
from cidflow.readers.thresholding import brightness, under_table


def read(source: InputFile) -> Iterator[Lattice]:
    if source.options.dimensions not in (None, 2, 3):
        raise InputError("its frames have 2 dimensions, or 3 as volumes; see --dimensions")
    with _complaints() as complaints, import_optional("tifffile").TiffFile(source.path) as tiff:
        stacks, count = [_Stack(source, tiff, series) for series in _chosen(source, tiff)], 0
        frames: Iterator[Array] = (frame for stack in stacks for frame in stack.frames())
        try:
            if source.options.dimensions == 3 and not any(stack.counted for stack in stacks):
                frames = iter([np.stack(list(frames))])  # Each plane was written on its own.
            for frame in frames:
                yield Lattice(frame, grey=True)
                count += 1
        except EOFError:
            source.cut_short(count)
            return
        if complaints.buffer:
            source.cut_short(count)
        elif not count:
            raise Elsewhere("what you ask for lies in another file of its set; give them all")


def _chosen(source: InputFile, tiff: Any) -> list[Any]:
    every = [series for series in tiff.series if not series.keyframe.is_reduced]
    names = [str(number) for number in range(len(every))]
    if not every:
        raise InputError("the file holds no picture")
    if (key := source.options.key) is not None:
        found = [s for s, name in zip(every, names, strict=True) if key in (name, s.name)]
        if not found:
            raise InputError(unknown_name_message("series", key, names))
        return found[:1]
    if len(every) > 1 and (tiff.is_ome or len({s.shape for s in every}) > 1 or len(every[0]) > 1):
        source.warn(f"its {len(every)} series follow each other; to choose one, give --key, from 0")
    return every


class _Stack:
    """One series of a file."""

    def __init__(self, source: InputFile, tiff: Any, series: Any) -> None:
        self._source, self._tiff, self._series = source, tiff, series
        page, axes, shape = series.keyframe, series.axes, series.shape
        check_claim(math.prod(page.shape), "pixels")
        self._array = None
        lead = len(axes) - len(page.axes)
        if lead < 0 or (axes[lead:], shape[lead:]) != (page.axes, page.shape):
            # Its pages are not its planes, as where time or the channel is the last axis.
            if not {"Y", "X"} <= set(axes):
                raise InputError(f"cannot read a series with the axes {axes} and shape {shape}")
            order = sorted(range(len(axes)), key=lambda n: "YXS".find(axes[n]))
            self._array = series.asarray().transpose(order)
            axes, shape = "".join(axes[n] for n in order), self._array.shape
            lead = axes.index("Y")
        elif series.is_truncated and series.dataoffset is not None:  # ImageJ, over 4 GB
            self._array = (
                import_optional("tifffile").memmap(tiff.filehandle.path, mode="r").reshape(shape)
            )
        self._axes, self._sides, self._inner = axes[:lead], shape[:lead], axes[lead:]
        if self._inner not in ("YX", "YXS", "SYX"):
            raise InputError(f"cannot read a page with the axes {page.axes} and shape {page.shape}")
        self.counted = [n for n in range(lead) if axes[n] != "C" and shape[n] > 1]
        """The axes that count planes: time first and depth last, whatever the file's order."""
        self.counted.sort(key=lambda n: {"T": 0, "Z": 2}.get(axes[n], 1))
        self._layout = f"axes {series.axes} of {' × '.join(map(str, series.shape))}"

    def frames(self) -> Iterator[Array]:
        options, place = self._source.options, [0] * len(self._axes)
        channels = self._sides[self._axes.index("C")] if "C" in self._axes else 1
        if channels > 1:
            if options.channel is None or options.channel >= channels:
                raise InputError(
                    f"its pages are {channels} channels; choose one with --channel, from 0 "
                    "(if they are really frames, save the stack with the axes TYX)"
                )
            place[self._axes.index("C")] = options.channel
        volumes = options.dimensions == 3 and bool(self.counted)
        if len(self.counted) > 1 + volumes and options.dimensions != 2:
            way = "" if volumes else "; for a volume at each time, give --dimensions 3"
            self._source.warn(
                f"its pages span several axes ({self._layout}), and run together{way}"
            )
        indices = []
        for counts in np.ndindex(*(self._sides[axis] for axis in self.counted)):
            for axis, count in zip(self.counted, counts, strict=True):
                place[axis] = count
            indices.append(tuple(place))
        depth = self._sides[self.counted[-1]] if volumes else 1
        for start in range(0, len(indices), depth):
            if self._is_here(indices[start]):  # Otherwise another file of the set gives it.
                planes = [self._plane(index, channels) for index in indices[start : start + depth]]
                yield np.stack(planes) if volumes else planes[0]

    def _page(self, index: tuple[int, ...]) -> Any:
        try:
            page = self._series[int(np.ravel_multi_index(index, self._sides)) if index else 0]
        except IndexError:
            raise EOFError from None
        return page

    def _is_here(self, index: tuple[int, ...]) -> bool:
        if self._array is not None:
            return True
        if (page := self._page(index)) is None:
            self._source.warn("some planes that it lists are missing, and are left out")
        return page is not None and page.parent is self._tiff

    def _plane(self, index: tuple[int, ...], channels: int) -> Array:
        source, first = self._source, self._series.keyframe
        pixels = _decode(self._page(index)) if self._array is None else np.array(self._array[index])
        kind = first.photometric.name
        if self._inner == "SYX":
            if kind == "RGB" and source.options.channel is None:
                source.warn(
                    f"its {len(pixels)} planes are marked as colours, and so make one frame"
                )
            pixels = np.moveaxis(pixels, 0, -1)
        if kind == "SEPARATED" and pixels.shape[2:] == (4,) and source.options.channel is None:
            light = 1 - pixels / (most := np.iinfo(pixels.dtype).max)  # CMYK
            pixels, kind = (
                np.rint(most * light[..., :3] * light[..., 3:]).astype(pixels.dtype),
                "RGB",
            )
        coloured = kind in ("RGB", "YCBCR") and pixels.shape[-1] <= 4
        if channels > 1 and pixels.ndim == 2:
            values, what = pixels, f"channel {source.options.channel}"
        elif kind == "PALETTE":
            values, what = under_table(source, pixels, first.colormap.T)
        elif (
            pixels.ndim == 3
            and not coloured
            and source.options.channel is None
            and not (pixels.shape[-1] == 2 and any(first.extrasamples))
        ):
            raise InputError(
                f"it has {pixels.shape[-1]} channels; choose one with --channel, from 0"
            )
        else:
            values, what = brightness(source, pixels)
        facts = self._tiff.imagej_metadata or {}
        if facts.get("cf") == 0:  # a straight line, which is also how ImageJ stores signed values
            values, what = (
                facts.get("c0", 0) + facts.get("c1", 1) * values.astype(float),
                "calibrated values",
            )
        elif "cf" in facts:
            source.warn(
                "ImageJ's calibration is left out, so a threshold applies to the raw values"
            )
        source.describe([what, self._layout])
        return values


def _decode(page: Any) -> Array:
    """Raises EOFError if the file ends before the pixels do."""
    if page is None:
        raise InputError("a plane of a volume is missing")
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=math.inf) > page.parent.filehandle.size:
        raise EOFError
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*closed file")  # another of its set
            return page.asarray()
    except RuntimeError as error:
        raise InputError(f"a page cannot be decoded: {error}") from None


@contextmanager
def _complaints() -> Iterator[logging.handlers.BufferingHandler]:
    """tifffile only logs that pages are missing."""
    handler, logger = logging.handlers.BufferingHandler(10**6), logging.getLogger("tifffile")
    handler.setLevel(logging.ERROR)
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)


_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
FORMAT = Format("tiff", read, starts_with(*_MARKS), (".tif", ".tiff"), ("channel", "key"))
