"""Pictures that Pillow reads, with the numbers that ImageJ shows for them."""

import itertools
import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Format, InputFile, Lattice, starts_with
from cidflow.readers.thresholding import brightness, check_flat, under_table

_AS_THEY_ARE = ("1", "L", "LA", "I", "F", "I;16", "I;16L", "I;16B", "RGB", "RGBA")
_STRETCHED = {"L;2": 3, "L;4": 15}  # Pillow stretches these, up to this value, over 0 to 255.
_ORIENTATION = 0x0112
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pbm", ".pgm", ".ppm", ".webp")


def read(source: InputFile) -> Iterator[Lattice]:
    from PIL import Image

    check_flat(source)
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(source.path)
    except Image.DecompressionBombError as error:
        raise InputError(f"the header claims too large a picture ({error}); use TIFF") from None
    with image:
        # A camera's further pictures are previews or maps of depth.
        for index in range(1) if image.format == "MPO" else itertools.count():
            try:
                image.seek(index)
                values, what = _values(source, image)
            except EOFError:
                return
            except (OSError, SyntaxError, IndexError, struct.error):
                source.cut_short(index)
                return
            turn = image.getexif().get(_ORIENTATION, 1)
            source.describe([what, *["turned as its EXIF says"] * (turn in range(2, 9))])
            yield Lattice(_upright(values, turn), grey=True)


def _values(source: InputFile, image: Any) -> tuple[Array, str]:
    stored: Any = image.tile[0][3] if image.tile else ()  # Loading forgets this.
    raw, most = (stored, None) if isinstance(stored, str) else ((*stored, "")[0], None)
    if image.format == "PPM" and not isinstance(stored, str) and isinstance(stored[-1], int):
        most = stored[-1] if image.tile[0][0].startswith("ppm") else None
    if image.format == "PNG" and raw in ("RGB;16B", "RGBA;16B", "LA;16B"):  # Pillow keeps 8 bits.
        return brightness(
            source, import_optional("imagecodecs").png_decode(source.path.read_bytes())
        )
    if image.mode == "P" and not getattr(image, "is_animated", False):
        table = np.reshape(image.getpalette(), (-1, 3))
        # Programs that save room list just the greys that occur.
        if np.ptp(table, axis=1).any() or (len(table) == 256 and image.format != "GIF"):
            return under_table(source, np.asarray(image), np.resize(table, (256, 3)))
    pixels = np.asarray(image if image.mode in _AS_THEY_ARE else image.convert("RGB"))
    if most := most or _STRETCHED.get(raw):
        if most > (full := 255 if pixels.itemsize == 1 else 65535):
            raise InputError("a PPM of over 8 bits a colour cannot be read whole; save it as TIFF")
        pixels = np.rint(pixels * (most / full)).astype(pixels.dtype)
    return brightness(source, pixels)


def _upright(values: Array, orientation: int) -> Array:
    values = values.T if orientation in (5, 6, 7, 8) else values
    values = values[:, ::-1] if orientation in (2, 3, 6, 7) else values
    return values[::-1] if orientation in (3, 4, 7, 8) else values


FORMAT = Format(
    "image",
    read,
    starts_with(b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a"),
    _SUFFIXES,
    ("channel",),
)
