import io
import struct
import zlib

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from skimage.filters import threshold_otsu

import cidflow
from cidflow import InputError

RNG = np.random.default_rng(0)
# Frames of rising brightness, which thresholds of their own would treat differently.
STACK = (RNG.integers(0, 150, (5, 12, 20)) + 25 * np.arange(5)[:, None, None]).astype(np.uint8)
BINARY = threshold_otsu(STACK.ravel()) < STACK
BITS = RNG.integers(0, 2, (6, 7))


def test_one_threshold_for_many_files_in_natural_order(grids, tmp_path):
    for number, frame in zip((1, 2, 10, 11, 100), STACK, strict=True):
        Image.fromarray(frame).convert("RGBA").save(tmp_path / f"frame{number}.png")
    for files in (tmp_path, tmp_path / "*.png", sorted(tmp_path.iterdir())):
        assert_array_equal(grids(files), BINARY)
    with pytest.warns(UserWarning, match="frame100.png has one symbol"):
        assert_array_equal(grids(tmp_path, threshold=99), STACK > 99)
    assert_array_equal(grids(tmp_path, as_is=True, channel=0), STACK)
    levels = np.ceil((STACK - STACK.min()) / np.ptp(STACK) * 4).clip(1) - 1
    assert_array_equal(grids(tmp_path, levels=4), levels)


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


def test_other_pictures(grids, tmp_path):
    Image.fromarray(STACK[0].astype(np.uint16) + 3000).save(tmp_path / "deep.png")
    assert_array_equal(grids(tmp_path / "deep.png", as_is=True), [STACK[0].astype(int) + 3000])
    blocks = np.kron(BITS, np.ones((8, 8))).astype(bool)
    for name, mode in {"a.jpg": "RGB", "b.png": "1", "c.png": "P"}.items():
        Image.fromarray(blocks).convert(mode).save(tmp_path / name)
        assert_array_equal(grids(tmp_path / name), [blocks])
    with pytest.raises(InputError, match="different depths"):
        grids(tmp_path)


def test_arrays(grids, tmp_path):
    np.save(tmp_path / "c.npy", STACK)
    np.save(tmp_path / "f.npy", np.asfortranarray(STACK, float))
    np.savez_compressed(tmp_path / "z.npz", frames=STACK)
    zarr.save(tmp_path / "plain.zarr", STACK)
    for path in list(tmp_path.iterdir()):
        assert_array_equal(grids(path, dimensions=2), STACK)
        with pytest.warns(UserWarning, match="--dimensions 2"):
            assert_array_equal(grids(path), [STACK])
    labelled = xr.DataArray(STACK, {"time": range(5)}, ("time", "y", "x"), "grey")
    labelled.to_zarr(tmp_path / "labelled.zarr", consolidated=False)
    assert_array_equal(grids(tmp_path / "labelled.zarr"), STACK)


def test_zarr_axes_go_by_their_names_and_bring_their_times(grids, tmp_path):
    labelled = xr.DataArray(STACK, {"time": [0, 1, 10, 100, 1000]}, ("time", "y", "x"), "grey")
    labelled.transpose("y", "x", "time").to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert_array_equal(grids(tmp_path / "a.zarr"), STACK)
    assert_array_equal(cidflow.measure_files(tmp_path / "a.zarr").time, labelled.time)
    zarr.create_array(tmp_path / "b.zarr", shape=(2, 9, 9), chunks=(1, 9, 9), dtype="i1")[0] = (
        np.eye(9)
    )
    with pytest.warns(UserWarning, match="never written"):
        grids(tmp_path / "b.zarr", dimensions=2)


def test_colours_of_one_brightness_stay_apart_as_they_are(grids, tmp_path):
    Image.fromarray(np.uint8([[255, 0, 0], [0, 130, 0]])[BITS]).save(tmp_path / "labels.png")
    assert len(np.unique(grids(tmp_path / "labels.png", as_is=True))) == 2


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


def test_arrays_that_need_an_option(grids, tmp_path):
    np.savez(tmp_path / "two.npz", bits=BITS, positions=RNG.random((50, 2)))
    with pytest.raises(InputError, match=r"bits, positions.*--key"):
        grids(tmp_path / "two.npz")
    with pytest.raises(InputError, match="--bins"):
        grids(tmp_path / "two.npz", key="positions")
    assert grids(tmp_path / "two.npz", key="positions", bins=4)[0].sum() == 50


def test_objects_are_never_unpickled(grids, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([Trap(), Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap(), Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="never unpickled"):
            grids(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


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


@pytest.mark.filterwarnings("ignore:.*(below a title or header|counts the rows)")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        *(pd.DataFrame(BITS).to_csv(sep=sep, header=False, index=False) for sep in " ,;\t"),
        pd.DataFrame(BITS).to_csv(),
        pd.DataFrame(BITS).to_csv(header=False),
        pd.DataFrame(BITS, range(1, 7), [f"V{n}" for n in range(7)]).to_csv(),
        pd.DataFrame(BITS).to_csv(index=False),
        pd.DataFrame(BITS, columns=list("abcdefg")).to_csv(index=False),
        pd.DataFrame(BITS == 1).to_csv(header=False, index=False),
        "My lattice\n\n"
        + pd.DataFrame(BITS * 1.0).to_csv(sep=";", decimal=",", header=False, index=False),
        "# a comment\n"
        + pd.DataFrame(BITS).to_csv(header=False, index=False).replace("\n", ",\n\n"),
    ],
)
def test_matrices_as_people_save_them(grids, text, content, encoding):
    assert_array_equal(grids(text(content.replace("\n", "\r\n"), encoding=encoding)), [BITS])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("abcab\n", "abcab"),
        ("\ufeff01101\r\n\r\n", "01101"),
        ("ACGT\nTTGA\nCA\n", "ACGTTTGACA"),
        (">gene 1\nACG\nTTG\n", "ACGTTG"),
        ("01101001\n10010110\n011\n", "0110100110010110011"),
        ("a b a b\n", "abab"),
        ("1\n-1\n10\n", [1, -1, 10]),
        ("1, 22, 1\n", [1, 22, 1]),
        (f"{2**70} {2**70 + 1}", [2**70, 2**70 + 1]),
    ],
)
def test_sequences(grids, text, content, expected):
    assert [grid.tolist() for grid in grids(text(content))] == [list(expected)]


def test_lines_of_equal_length_are_ambiguous(grids, text):
    path = text("#..#\n.##.\n")
    with pytest.raises(InputError, match="--format matrix or --format sequence"):
        grids(path)
    assert grids(path, format="matrix")[0].shape == (2, 4)
    assert grids(path, format="sequence")[0].shape == (8,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3 4\n1 2 3 4\n1 2 3 4\n1 2 3 4 5\n", "line 4 has 5 values"),
        ("0.5 1 2 3\n1 nan 2 3\n", "line 2"),
        ("n/a,1,2,3\n0,1,1,0\n1,0,1,0\n1,1,1,0\n", 'line 1: expected a finite number, got "n/a"'),
        ("", "empty"),
        ("\n\n", "no data"),
        ("ab\0\1\2cd", "neither text nor"),
    ],
)
def test_what_is_no_lattice(grids, text, content, message):
    with pytest.raises(InputError, match=message):
        grids(text(content))
