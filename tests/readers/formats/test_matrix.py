"""Lattices in text, and what programs print around them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError
from cidflow.readers.series import Series
from tests.readers.examples import BITS, POINTS, SPINS, TRACKS, lines, positions

RNG = np.random.default_rng(0)
BIT_FRAMES = (SPINS + 1) // 2


@pytest.mark.parametrize("gap", ["\n", "\n\n", "# sweep {}\n", "t = {}\n"])
@pytest.mark.filterwarnings("ignore:.*(below a title|lines of text)")
def test_blocks_of_a_matrix(grids, text, gap):
    path = text("".join(gap.format(n) + lines(frame) for n, frame in enumerate(SPINS)))
    with pytest.warns(UserWarning, match="3 blocks of rows are taken as frames"):
        assert_array_equal(grids(path), SPINS)
    assert_array_equal(grids(path, dimensions=2), SPINS)
    assert_array_equal(grids(path, dimensions=3), [SPINS])
    path.write_text("\n".join(path.read_text().splitlines()[:-3]) + "\n")
    with pytest.warns(UserWarning, match="frame 2 is truncated"):
        assert_array_equal(grids(path, dimensions=2), SPINS[:2])


def test_a_line_a_frame(grids, text):
    flat = SPINS.reshape(3, -1)
    with pytest.warns(UserWarning, match="give --dimensions 1"):
        grids(text(lines(flat)))
    assert_array_equal(grids(text(lines(flat)), dimensions=1), flat)
    with pytest.warns(UserWarning, match="first column"):
        assert_array_equal(grids(text(lines(np.c_[[0, 50, 100], flat])), dimensions=1), flat)
    for size in "120\n", "12 10\n":
        content = size + lines(SPINS[0] if " " in size else flat[:1].T)
        with pytest.warns(UserWarning, match=r"left out|below a title"):
            assert_array_equal(grids(text(content))[0].ravel(), flat[0])


@pytest.mark.filterwarnings("ignore:.*(below a title|counts the rows)")
@pytest.mark.parametrize(
    "content",
    [
        lines(SPINS[0], "{:2}", ""),
        lines(SPINS[0], "{:4.1f}", ""),
        lines(SPINS[0], "{:.3E}").replace("E", "D"),
        lines(SPINS[0]).replace(" 1 1 1 ", " 3*1 "),
        lines([["V" + str(n) for n in range(10)]], '"{}"')
        + "".join(f'"{n + 1}" {lines([row], "{:.0e}")}' for n, row in enumerate(SPINS[0])),
        "     "
        + lines([range(1, 11)], "[,{}]")
        + "".join(f"[{n + 1},] {lines([r])}" for n, r in enumerate(SPINS[0])),
    ],
)
def test_matrices_of_fortran_and_r(grids, text, content):
    assert_array_equal(grids(text(content)), SPINS[:1])


def test_rows_that_start_with_a_hash(grids, text):
    assert grids(text("#a.\n.#b\n#a#\n"), format="matrix")[0].shape == (3, 3)
    with pytest.raises(InputError, match='line 2: expected a finite number, got "#N/A"'):
        grids(text(lines(SPINS[0], gap=",").replace("\n", "\n#N/A" + ",1" * 9 + "\n", 1)))
    coloured = TRACKS.assign(colour=["#ff0000", "navy", "#000000"] * 30)[["colour", *TRACKS]]
    assert_array_equal(positions(text(coloured.to_csv(index=False))), POINTS)
    with pytest.warns(UserWarning, match="taken as comments"):
        found = positions(text(TRACKS.to_csv(index=False).replace("\n", "\n#", 1)))
    assert_array_equal(found[0], POINTS[0, 1:])
    with pytest.raises(InputError, match='line 2: expected a finite number, got "#REF!"'):
        positions(text("x,y\n#REF!,1\n2,3\n"))


@pytest.mark.filterwarnings("ignore:.*(below a title|counts the rows)")
@pytest.mark.parametrize("side", [32, 300])
@pytest.mark.parametrize("index", [True, False])
def test_labels_whose_numbers_are_in_the_data_too(text, side, index):
    values = RNG.integers(0, 256, (side, side))
    (item,) = Series(text(pd.DataFrame(values).to_csv(index=index)), {})
    assert_array_equal(item.frame.values, values)


@pytest.mark.filterwarnings("ignore:.*(below a title|counts the rows)")
@pytest.mark.parametrize(
    "write",
    [
        lambda n, frame: f"t = {n}\n" + lines(frame, gap=""),
        lambda n, frame: "12 10\n" + lines(frame, gap=""),
        lambda n, frame: lines(frame, gap="") + "-" * 10 + "\n",
        lambda n, frame: f"{100 * n}\n" + lines(frame),
        lambda n, frame: f"{frame}\n\n",
        lambda n, frame: "".join(f"{row}\n" for row in frame.tolist()) + "\n",
    ],
)
def test_what_programs_print_around_a_lattice(text, write):
    path = text("".join(write(n, frame) for n, frame in enumerate(BIT_FRAMES)))
    found = [item.frame.values.astype(int) for item in Series(path, {"dimensions": 2})]
    assert_array_equal(found, BIT_FRAMES)


def test_frames_of_one_dimension(grids, text):
    flat = BIT_FRAMES.reshape(6, -1)
    stamped = "".join(f"{10 * n} {''.join(map(str, row))}\n" for n, row in enumerate(flat))
    with pytest.warns(UserWarning, match="first column"):
        found = [item.frame.values.astype(int) for item in Series(text(stamped), {"dimensions": 1})]
    assert_array_equal(found, flat)
    listed = lines([(*site, spin) for site, spin in np.ndenumerate(flat)], gap=",")
    assert_array_equal(grids(text("t,x,spin\n" + listed), dimensions=1), flat)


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
