"""The order in which files are read."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cidflow
from cidflow.readers.series import Series
from tests.readers.examples import SPINS, dump, lines


@pytest.mark.parametrize(
    "names",
    [
        ["run1.0", "run1.500", "run1.1000"],
        ["run1.256", "run1.512", "run1.1024"],
        ["t1.125", "t1.25", "t1.5"],
        ["t50000", "t1e+05", "t2e+05"],
    ],
)
def test_the_order_of_files(text, tmp_path, names):
    for step, name in enumerate(names):
        text(dump(step), f"{name}.dump")
    assert cidflow.measure_files(tmp_path).time.values.tolist() == [0, 1, 2]
    text(dump(2), f"{names[0]}.dump")
    with pytest.warns(UserWarning, match="do not rise|as decimals") as said:
        cidflow.measure_files(tmp_path)
    assert any("do not rise" in str(warning.message) for warning in said)


@pytest.mark.parametrize("names", [["a1.0", "a1.500", "a1.1000"], ["eta0.05", "eta0.15", "eta0.2"]])
def test_the_order_of_files_that_have_no_times(grids, text, tmp_path, names):
    for frame, name in zip(SPINS, names, strict=True):
        text(lines(frame), f"{name}.txt")
    assert_array_equal(grids(tmp_path), SPINS)


@pytest.mark.filterwarnings("ignore:.*for their order")
@pytest.mark.parametrize(
    "names",
    [
        "T2.0 T2.20 T2.269 T2.30",
        "t0.125 t0.25 t0.50",
        "t0.1 t0.15 t0.2 t0.25 t0.30",
        "dt1e-3 dt5e-3 dt1e-2",
        "t5e3 t2e4 t1e5",
        "r2.5e-4 r1.5e-3",
        "h-1.0 h-0.5 h0.0 h0.5",
        "run-1 run-2 run-10",
        "run0.500 run0.1000",
        "run1.75 run1.100 run1.125",
    ],
)
def test_names_in_their_order(tmp_path, names):
    for name in names.split():
        np.save(tmp_path / f"{name}.npy", SPINS[0])
    assert [path.stem for path in Series(tmp_path, {}).paths] == names.split()
