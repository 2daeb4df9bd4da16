"""Images give the numbers that ImageJ shows."""

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from cidflow import InputError
from tests.readers.examples import BITS, PLANE, STACK, values

RNG = np.random.default_rng(0)
RAMP = np.arange(256, dtype=np.uint8)


def four_bits(plane):
    """An 8-bit PNG of half the width has the same rows, so only its header need change."""
    data = bytearray(imagecodecs.png_encode(plane[:, ::2] * 16 + plane[:, 1::2]))
    data[19], data[24] = plane.shape[1], 4
    data[29:33] = imagecodecs.zlib_crc32(bytes(data[12:29])).to_bytes(4, "big")
    return bytes(data)


def test_other_pictures(grids, tmp_path):
    Image.fromarray(STACK[0].astype(np.uint16) + 3000).save(tmp_path / "deep.png")
    assert_array_equal(grids(tmp_path / "deep.png", as_is=True), [STACK[0].astype(int) + 3000])
    blocks = np.kron(BITS, np.ones((8, 8))).astype(bool)
    for name, mode in {"a.jpg": "RGB", "b.png": "1", "c.png": "P"}.items():
        Image.fromarray(blocks).convert(mode).save(tmp_path / name)
        assert_array_equal(grids(tmp_path / name), [blocks])
    with pytest.raises(InputError, match="different depths"):
        grids(tmp_path)


@pytest.mark.parametrize("table", [[0 * RAMP, RAMP, 0 * RAMP], [255 - RAMP] * 3, [RAMP // 2] * 3])
def test_a_lookup_table_changes_no_value(tmp_path, table):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, colormap=np.uint16(table) * 257)
    (image := Image.fromarray(PLANE)).putpalette(np.transpose(table).tobytes())
    image.save(tmp_path / "b.png"), image.save(tmp_path / "c.bmp")
    assert_array_equal(values(tmp_path), [PLANE] * 3)


def test_a_palette_that_only_lists_colours(tmp_path):
    Image.fromarray(PLANE // 64 * 64).save(tmp_path / "grey.gif")
    assert_array_equal(values(tmp_path / "grey.gif"), [PLANE // 64 * 64])
    (image := Image.fromarray(PLANE)).putpalette(RNG.bytes(768))
    image.save(tmp_path / "colours.png")
    with pytest.warns(UserWarning, match="save it as RGB"):
        values(tmp_path / "colours.png")


def test_no_depth_is_rescaled(tmp_path):
    deep = PLANE.astype(np.uint16) * 3
    cv2.imwrite(tmp_path / "colour.png", np.dstack([deep * 0, deep, deep * 0]))
    assert_array_equal(values(tmp_path / "colour.png", channel=1), [deep])
    (tmp_path / "ten.pgm").write_bytes(b"P5 20 12 1023\n" + deep.astype(">u2").tobytes())
    (tmp_path / "four.pgm").write_text("P2 20 12 15\n" + " ".join(map(str, (PLANE // 16).flat)))
    (tmp_path / "four.png").write_bytes(four_bits(PLANE // 16))
    Image.fromarray(PLANE > 99).save(tmp_path / "one.png")
    tifffile.imwrite(
        tmp_path / "signed.tif",
        deep + 32700,
        imagej=True,
        metadata={"cf": 0, "c0": -32768, "c1": 1},
    )
    for name, expected in {
        "ten.pgm": deep,
        "four.pgm": PLANE // 16,
        "four.png": PLANE // 16,
        "one.png": (PLANE > 99) * 255,
        "signed.tif": deep.astype(int) - 68,
    }.items():
        assert_array_equal(values(tmp_path / name), [expected], name)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_turns_a_picture(tmp_path, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    Image.fromarray(PLANE).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        assert_array_equal(values(tmp_path / "a.png"), [ImageOps.exif_transpose(image)])


def test_transparency_and_a_cameras_preview(tmp_path):
    Image.fromarray(np.dstack([PLANE * 0] * 3 + [PLANE])).save(tmp_path / "ink.png")
    with pytest.warns(UserWarning, match="all in its transparency"):
        assert_array_equal(values(tmp_path / "ink.png"), [PLANE])
    Image.fromarray(np.dstack([PLANE, PLANE[::-1]])).save(tmp_path / "both.png")
    with pytest.warns(UserWarning, match="give --channel 1"):
        assert_array_equal(values(tmp_path / "both.png"), [PLANE])
    assert_array_equal(values(tmp_path / "both.png", channel=1), [PLANE[::-1]])
    small = Image.fromarray(PLANE[:8, :8])
    Image.fromarray(PLANE).save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[small])
    assert [frame.shape for frame in values(tmp_path / "a.jpg")] == [PLANE.shape]
