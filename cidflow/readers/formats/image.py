"""Images that Pillow reads: PNG, JPEG, GIF, BMP, the Netpbm formats and WebP.

An image is one frame, rotated as its EXIF data say, and an animation has a frame for each image.
The values are those that ImageJ shows: the stored numbers, at their full depth. Where Pillow
rescales them or drops bits, this module recovers the originals.
"""

import itertools
import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Format, InputFile, Lattice, starts_with
from cidflow.readers.thresholding import brightness, check_two_dimensional, indexed_picture_values

_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pbm", ".pgm", ".ppm", ".webp")

# The Pillow modes whose pixels are used directly. Any other mode is converted to RGB.
_DIRECT_MODES = ("1", "L", "LA", "I", "F", "I;16", "I;16L", "I;16B", "RGB", "RGBA")
# The raw modes of PNG that Pillow reduces to 8 bits per channel.
_DEEP_PNG_RAW_MODES = ("RGB;16B", "RGBA;16B", "LA;16B")
# The largest stored value of the raw modes that Pillow stretches over 0 to 255.
_STRETCHED_RAW_MODES = {"L;2": 3, "L;4": 15}
_PALETTE_SIZE = 256

_EXIF_ORIENTATION_TAG = 0x0112


def read(source: InputFile) -> Iterator[Lattice]:
    """Yield the image, or each image of an animation."""
    from PIL import Image

    check_two_dimensional(source)
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(source.path)
    except Image.DecompressionBombError as error:
        raise InputError(f"the header claims too large a picture ({error}); use TIFF") from None
    with image:
        # The further images in a camera's MPO file are previews or depth maps.
        indices = range(1) if image.format == "MPO" else itertools.count()
        for index in indices:
            try:
                image.seek(index)
                values, description = _pixel_values(source, image)
            except EOFError:  # There are no more images.
                return
            except (OSError, SyntaxError, IndexError, struct.error):
                source.report_truncation(index)
                return
            orientation = image.getexif().get(_EXIF_ORIENTATION_TAG, 1)
            details = [description]
            if orientation in range(2, 9):
                details.append("turned as its EXIF says")
            source.describe(details)
            yield Lattice(_apply_orientation(values, orientation), grey=True)


def _pixel_values(source: InputFile, image: Any) -> tuple[Array, str]:
    """Return a value for each pixel of the current image, and a description of those values."""
    raw_mode, stored_maximum = _stored_encoding(image)
    if image.format == "PNG" and raw_mode in _DEEP_PNG_RAW_MODES:
        pixels = import_optional("imagecodecs").png_decode(source.path.read_bytes())
        return brightness(source, pixels)

    if image.mode == "P" and not getattr(image, "is_animated", False):
        palette = np.reshape(image.getpalette(), (-1, 3))
        # A GIF's grey palette, or a short one, only lists the greys that occur in order to save
        # space, so its indices mean nothing. Any other palette may be a lookup table.
        has_colours = np.ptp(palette, axis=1).any()
        if has_colours or (len(palette) == _PALETTE_SIZE and image.format != "GIF"):
            return indexed_picture_values(
                source, np.asarray(image), np.resize(palette, (_PALETTE_SIZE, 3))
            )

    pixels = np.asarray(image if image.mode in _DIRECT_MODES else image.convert("RGB"))
    if stored_maximum:
        full_scale = 255 if pixels.itemsize == 1 else 65535
        if stored_maximum > full_scale:
            raise InputError("a PPM of over 8 bits a colour cannot be read whole; save it as TIFF")
        pixels = np.rint(pixels * (stored_maximum / full_scale)).astype(pixels.dtype)
    return brightness(source, pixels)


def _stored_encoding(image: Any) -> tuple[Any, int | None]:
    """Return how the pixels are stored. Pillow forgets this once it has loaded them.

    Returns
    -------
    raw_mode
        The decoder's first argument, which for most formats is Pillow's name for the encoding.
    stored_maximum
        The largest value that can be stored, if Pillow stretches that to its full scale.
    """
    if not image.tile:
        return "", None
    decoder, _, _, arguments = image.tile[0]
    if isinstance(arguments, str):
        return arguments, _STRETCHED_RAW_MODES.get(arguments)
    raw_mode = next(iter(arguments), "")
    if image.format == "PPM" and decoder.startswith("ppm") and isinstance(arguments[-1], int):
        return raw_mode, arguments[-1]  # the "maxval" of the file's header
    return raw_mode, _STRETCHED_RAW_MODES.get(raw_mode)


def _apply_orientation(values: Array, orientation: int) -> Array:
    """Transpose and flip an image as its EXIF orientation, from 1 to 8, prescribes."""
    if orientation in (5, 6, 7, 8):
        values = values.T
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    return values


FORMAT = Format(
    name="image",
    read=read,
    matches=starts_with(*_SIGNATURES),
    suffixes=_SUFFIXES,
    takes=("channel",),
)
