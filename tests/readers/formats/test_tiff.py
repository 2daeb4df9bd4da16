"""TIFF stacks, along the axes that their files name."""

import itertools

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from cidflow import InputError
from tests.readers.examples import BINARY, STACK, values

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (STACK, {}),
        (STACK.astype(np.uint16) + 3000, {"compression": "lzw"}),
        (STACK.astype(np.float32) / 7 - 4, {}),
        (np.repeat(STACK[..., None], 3, -1), {"photometric": "rgb"}),
        (STACK, {"imagej": True, "metadata": {"axes": "TYX"}}),
        (STACK, {"imagej": True, "metadata": {"axes": "TYX"}, "truncate": True}),
    ],
)
def test_the_pages_of_a_tiff_are_frames(grids, tmp_path, data, options):
    tifffile.imwrite(tmp_path / "stack.tif", data, **options)
    assert_array_equal(grids(tmp_path / "stack.tif"), BINARY)
    assert_array_equal(grids(tmp_path / "stack.tif", dimensions=3), [BINARY])


def test_channels_are_not_frames(grids, tmp_path):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, np.stack([STACK * 0, STACK], 1), imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(InputError, match="--channel"):
        grids(path)
    assert_array_equal(grids(path, channel=1), BINARY)


def test_a_truncated_tiff_gives_its_whole_pages(grids, tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "stack.tif") as tiff:
        for frame in STACK:
            tiff.write(frame, metadata=None)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.warns(UserWarning, match="frame 4 is truncated"):
        assert_array_equal(grids(path, threshold=99), STACK[:4] > 99)


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_header_is_read_or_refused_and_never_a_crash(grids, tmp_path):
    tifffile.imwrite(path := tmp_path / "stack.tif", STACK)
    data, refused = path.read_bytes(), 0
    for place in range(4, 200):
        path.write_bytes(data[:place] + bytes([30]) + data[place + 1 :])
        try:
            grids(path, threshold=99)
        except InputError:
            refused += 1
    assert refused > 10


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
