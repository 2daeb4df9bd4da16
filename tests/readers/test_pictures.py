"""Pictures give the numbers that ImageJ shows, along the axes that their files name."""

import itertools

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

import cidflow
from cidflow import InputError
from cidflow.readers.series import Series

RNG = np.random.default_rng(0)
PLANE = RNG.integers(0, 256, (12, 20), np.uint8)
RAMP = np.arange(256, dtype=np.uint8)


def values(path, **options):
    return [item.frame.values for item in Series(path, options)]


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


def four_bits(plane):
    """An 8-bit PNG of half the width has the same rows, so only its header need change."""
    data = bytearray(imagecodecs.png_encode(plane[:, ::2] * 16 + plane[:, 1::2]))
    data[19], data[24] = plane.shape[1], 4
    data[29:33] = imagecodecs.zlib_crc32(bytes(data[12:29])).to_bytes(4, "big")
    return bytes(data)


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


@pytest.mark.parametrize(
    ("axes", "ome"),
    [
        *(("".join(a) + "YX", True) for a in itertools.permutations("TZC")),
        ("TZYXC", False),
        ("YXZCT", False),
    ],
)
def test_tiff_axes_in_any_order(tmp_path, axes, ome):
    data = RNG.integers(0, 256, (2, 5, 6, 8, 7), np.uint8)  # T, Z, C, Y, X
    stored = data.transpose(["TZCYX".index(axis) for axis in axes])
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stored, ome=ome, photometric="minisblack", metadata={"axes": axes})
    assert_array_equal(values(path, channel=4, dimensions=3), data[:, :, 4])
    with pytest.warns(UserWarning, match="--dimensions 3"):
        assert_array_equal(values(path, channel=4), data[:, :, 4].reshape(-1, 8, 7))


def test_several_series_and_many_samples(tmp_path):
    stacks = RNG.integers(0, 256, (2, 5, 8, 7), np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for stack in stacks:
            tiff.write(stack, metadata={"axes": "TYX"})
    with pytest.warns(UserWarning, match="2 series.*--key"):
        assert len(values(tmp_path / "a.ome.tif")) == 10
    assert_array_equal(values(tmp_path / "a.ome.tif", key=1), stacks[1])
    samples = np.moveaxis(stacks[0], 0, -1)
    tifffile.imwrite(tmp_path / "b.tif", samples, photometric="minisblack", planarconfig="contig")
    with pytest.raises(InputError, match="5 channels"):
        values(tmp_path / "b.tif")
    assert_array_equal(values(tmp_path / "b.tif", channel=3), stacks[0, 3:4])


def test_a_file_for_each_channel(tmp_path):
    data = RNG.integers(0, 256, (2, 5, 8, 7), np.uint8)
    planes = "".join(
        f'<TiffData FirstC="{c}" FirstT="{t}" IFD="{t}" PlaneCount="1">'
        f'<UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c, t in np.ndindex(2, 5)
    )
    for c in range(2):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{c}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYTZC" '
            f'Type="uint8" SizeX="7" SizeY="8" SizeZ="1" SizeC="2" SizeT="5">{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"c{c}.ome.tif", data[c], description=xml, metadata=None)
    for c in range(2):
        assert_array_equal(values(tmp_path, channel=c), data[c])
    with pytest.raises(InputError, match="another file of its set"):
        values(tmp_path / "c0.ome.tif", channel=1)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "mp4v"), ("a.mov", "mp4v"), ("a.avi", "MJPG"), ("a.mkv", "FFV1")]
)
def test_movies_that_opencv_writes_and_reads(tmp_path, name, codec):
    bits = np.kron(RNG.integers(0, 2, (6, 4, 6)), np.ones((16, 16))) > 0
    writer = cv2.VideoWriter(tmp_path / name, cv2.VideoWriter.fourcc(*codec), 20, (96, 64))
    for frame in bits:
        writer.write(np.dstack([np.uint8(60 + 120 * frame)] * 3))
    writer.release()
    capture = cv2.VideoCapture(tmp_path / name)
    theirs = [cv2.cvtColor(capture.read()[1], cv2.COLOR_BGR2GRAY) for _ in bits]
    capture.release()
    items = list(Series(tmp_path / name, {"threshold": 120}))
    assert_array_equal([item.grid for item in items], bits)
    assert abs(np.subtract([item.frame.values for item in items], theirs, dtype=int)).max() <= 3
    assert [item.frame.time for item in items] == pytest.approx(np.arange(6) / 20)
    data = (tmp_path / name).read_bytes()
    (tmp_path / "cut").write_bytes(data[: data.rfind(b"idx1") - 50 if name == "a.avi" else -900])
    if name == "a.avi":
        with pytest.warns(UserWarning, match="frame 5 is truncated"):
            assert len(values(tmp_path / "cut")) == 5
    elif name != "a.mkv":
        with pytest.raises(InputError, match="cut short|no video|ends before|damaged"):  # noqa: RUF043
            values(tmp_path / "cut")


def test_an_option_with_no_effect_is_said(tmp_path):
    Image.fromarray(PLANE).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", PLANE)
    for name, option in (
        ("a.png", {"key": "x"}),
        ("a.png", {"columns": "x,y"}),
        ("a.npy", {"channel": 0}),
    ):
        with pytest.warns(UserWarning, match=f"--{min(option)} has no effect"):
            cidflow.measure_files(tmp_path / name, **option)
    with pytest.raises(InputError, match="2 dimensions"):
        cidflow.measure_files(tmp_path / "a.png", dimensions=3)
