"""The limits on what a file's header may claim."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from cidflow import InputError
from tests.readers.examples import STACK


def test_absurd_headers_are_refused_at_once(grids, tmp_path):
    for name, shape in {"huge.npy": (10**6, 10**6), "hollow.npy": (30_000, 30_000)}.items():
        with (tmp_path / name).open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<i8", "fortran_order": False, "shape": shape}
            )
    zarr.create_array(tmp_path / "huge.zarr", shape=(10**6, 10**6), dtype="i1")
    Image.new("L", (2, 2)).save(png := io.BytesIO(), "png")
    header = b"IHDR" + struct.pack(">II", 10**6, 10**6) + png.getvalue()[24:29]
    checked = header + struct.pack(">I", zlib.crc32(header))
    (tmp_path / "huge.png").write_bytes(png.getvalue()[:12] + checked + png.getvalue()[33:])
    tifffile.imwrite(tmp_path / "huge.tif", STACK[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "huge.tif", mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(10**9)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name}: the header claims"):
            grids(path)
