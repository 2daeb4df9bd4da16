"""Pictures. Each page is a frame, and colour becomes brightness."""

import itertools
import logging
import logging.handlers
import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import Lattice, Source, check_claim, library

_LUMA = np.array([0.299, 0.587, 0.114])
_GREY_MODES = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B")


def read_image(source: Source) -> Iterator[Lattice]:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(source.path)
    except Image.DecompressionBombError as error:
        raise InputError(f"the header claims too large a picture ({error}); use TIFF") from None
    with image:
        for index in itertools.count():
            try:
                image.seek(index)
                pixels = np.asarray(image if image.mode in _GREY_MODES else image.convert("RGB"))
            except EOFError:
                return
            except (OSError, SyntaxError, IndexError, struct.error):
                source.cut_short(index)
                return
            yield Lattice(
                _brightness(pixels, source.options.channel, source.options.as_is), grey=True
            )


def read_tiff(source: Source) -> Iterator[Lattice]:
    planes = _planes(source)
    if source.options.dimensions == 3:  # one volume, or one for each time of a hyperstack
        for _, volume in itertools.groupby(planes, key=lambda plane: plane[0]):
            yield Lattice(np.stack([pixels for _, pixels in volume]), grey=True)
    else:
        yield from (Lattice(pixels, grey=True) for _, pixels in planes)


def _planes(source: Source) -> Iterator[tuple[Any, Array]]:
    """Each plane's brightness, after the indices of the volume that it belongs to."""
    tifffile, channel, count = library("tifffile"), source.options.channel, 0
    with _complaints() as complaints, tifffile.TiffFile(source.path) as tiff:
        series = tiff.series[0] if tiff.series else None
        if series is None:
            raise InputError("the file holds no picture")
        # The axes that run over pages. Several may have one name, such as Q for unknown.
        axes = [axis for axis in series.axes if axis not in "YXS"]
        sides = [n for axis, n in zip(series.axes, series.shape, strict=True) if axis in axes]
        channels = sides[axes.index("C")] if "C" in axes else 1
        if channels > 1 and (channel is None or channel >= channels):
            raise InputError(
                f"its pages are {channels} channels; choose one with --channel, from 0 "
                "(if they are really frames, save the stack with the axes TYX)"
            )
        for number, page in enumerate(_pages(tiff, series)):
            indices = np.unravel_index(number % math.prod(sides), sides) if sides else ()
            place = list(zip(axes, map(int, indices), strict=True))
            if channels > 1 and ("C", channel) not in place:
                continue
            if (pixels := _decode(page, source)) is None:
                break
            volume = tuple(index for axis, index in place if axis != "C")[:-1]
            yield (
                volume,
                _brightness(pixels, None if channels > 1 else channel, source.options.as_is),
            )
            count += 1
        else:
            if not complaints.buffer:
                return
        source.cut_short(count)


def _pages(tiff: Any, series: Any) -> Iterator[Any]:
    if series.is_truncated and series.dataoffset is not None:  # ImageJ lists one page over 4 GB.
        stack = library("tifffile").memmap(tiff.filehandle.path, mode="r")
        yield from stack.reshape(-1, *series.keyframe.shape)
    else:
        pages = (page.aspage() for page in tiff.pages)
        yield from (page for page in pages if not page.is_reduced)


def _decode(page: Any, source: Source) -> Array | None:
    """Pixels as (y, x) or (y, x, colour); None if the file ends before they do."""
    if isinstance(page, np.ndarray):
        return np.array(page)
    check_claim(math.prod(page.shape), "pixels")
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=math.inf) > source.path.stat().st_size:
        return None
    try:
        pixels = page.asarray()
    except RuntimeError as error:
        raise InputError(f"a page cannot be decoded: {error}") from None
    if page.photometric.name == "PALETTE":
        return page.colormap.T[pixels]
    if page.axes == "SYX":
        source.warn(f"its {len(pixels)} planes are marked as colours, and so make one frame")
        pixels = np.moveaxis(pixels, 0, -1)
    if page.axes not in ("YX", "YXS", "SYX") or (pixels.ndim == 3 and pixels.shape[-1] > 4):
        raise InputError(f"cannot read a page with the axes {page.axes} and shape {page.shape}")
    return pixels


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


def _brightness(pixels: Array, channel: int | None, as_is: bool) -> Array:
    """One channel, or the luma of ITU-R 601. Transparency plays no part.

    As it is, each colour has a number of its own, since two can be equally bright.
    """
    pixels = np.atleast_3d(pixels.astype(np.uint8) if pixels.dtype == bool else pixels)
    if channel is not None and channel >= pixels.shape[-1]:
        raise InputError(f"there is no channel {channel}; it has {pixels.shape[-1]}, from 0")
    if channel is not None or pixels.shape[-1] < 3:
        return pixels[..., channel or 0]
    if as_is and pixels.dtype.kind == "u" and pixels.itemsize <= 2:
        return pixels[..., :3] @ (1 << np.array([32, 16, 0]))
    luma = pixels[..., :3] @ _LUMA
    return luma if pixels.dtype.kind == "f" else np.rint(luma).astype(pixels.dtype)
