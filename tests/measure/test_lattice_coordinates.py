"""Lattices that are given as coordinates. The expected grid is the one that they were made from."""

import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import cidflow
from cidflow.readers.series import Series
from tests.helpers import contents, drive, loaded

ROUNDINGS = {
    "float64": np.asarray,
    "float32": np.float32,
    "%g": lambda values: np.char.mod("%g", values).astype(float),
    "%.6f": lambda values: np.char.mod("%.6f", values).astype(float),
}
PLACEMENTS = [(0, 1), (0, 0.1), (-3.3, 2 ** (1 / 6)), (-1234.5678, 0.7), (0.01, 1 / 3000)]


def lattice_gas(shape, density=0.5):
    """A grid, and the indices (x, y[, z]) of its occupied sites."""
    grid = np.random.default_rng(0).random(shape) < density
    grid.flat[-1] = True
    return grid.astype(int), np.argwhere(grid)[:, ::-1]


def plain_binning(positions, low, high, bins):
    """The rule for continuous positions, on which the bits of stored runs depend."""
    indices = np.floor((positions - low) / (high - low) * bins).astype(int) % bins
    grid = np.zeros((bins, bins), int)
    np.add.at(grid, tuple(indices.T[::-1]), 1)
    return grid


def write_dump(path, rows, columns, bounds, tilt=0.0):
    low, high = bounds
    box = f"{low:g} {high + tilt:g} {tilt:g}\n{low:g} {high:g} 0\n-0.5 0.5 0"
    header = f"ITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS xy xz yz pp pp pp\n{box}"
    np.savetxt(path, rows, "%g", header=f"{header}\nITEM: ATOMS {columns}", comments="")
    return path


def test_a_lattice_gas_of_every_size():
    for size in range(2, 130):
        grid, sites = lattice_gas((size, size))
        assert_array_equal(cidflow.quantize(sites, size, size), grid)


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(
    ("shape", "density"),
    [((2, 3), 1), ((50, 49), 0.5), ((7, 22, 23), 0.3), ((1023, 1000), 1e-3), ((100, 100), 0)],
)
def test_any_origin_spacing_and_precision(shape, density, rounding):
    (grid, sites), bins = lattice_gas(shape, density), np.array(shape[::-1])
    round_off = ROUNDINGS[rounding]
    for (origin, spacing), phase, periodic in itertools.product(PLACEMENTS, (0, 0.5), (1, 0)):
        images = np.random.default_rng(1).integers(-2, 3, sites.shape) * periodic
        positions = round_off(origin + (sites + phase + images * bins) * spacing)
        box = np.column_stack([np.full(len(bins), origin), origin + bins * spacing])
        for bounds in (box, round_off(box)):
            assert_array_equal(
                cidflow.quantize(positions, bounds, bins, periodic=bool(periodic)),
                grid,
                f"origin {origin}, spacing {spacing}, phase {phase}, periodic {periodic}",
            )


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("size", "bins"), [(100, 50), (50, 100), (100, 64), (300, 6), (49, 50)])
@pytest.mark.parametrize("half_steps", [0, 1])
def test_bins_of_another_size_than_the_lattice_spacing(size, bins, half_steps, rounding):
    _, sites = lattice_gas((size, size), 0.2)
    positions = ROUNDINGS[rounding](-1.7 + (sites + half_steps / 2) / 3)
    expected = np.zeros((bins, bins), int)
    np.add.at(expected, tuple(((2 * sites + half_steps) * bins // (2 * size)).T[::-1]), 1)
    assert_array_equal(cidflow.quantize(positions, [[-1.7, -1.7 + size / 3]] * 2, bins), expected)


@pytest.mark.parametrize("phase", [0.25, 0.75, 0.9, 0.99])
def test_sites_inside_their_bins_stay_there(phase):
    grid, sites = lattice_gas((50, 50))
    assert_array_equal(cidflow.quantize(sites + phase, 50, 50), grid)


@pytest.mark.parametrize(("size", "density"), [(700, 2e-5), (2, 1)])
def test_a_few_sites_whose_box_alone_was_printed(size, density):
    grid, sites = lattice_gas((size, size), density)
    box = float(f"{size * 1.1224634:g}")
    assert_array_equal(cidflow.quantize(1.1224634 * sites, box, size), grid)


def test_values_and_stacks():
    grid, sites = lattice_gas((50, 50))
    graded = cidflow.quantize(sites, 50, 50, values=sites[:, 0] % 2, levels=2)
    assert_array_equal(graded, grid * (1 + np.arange(50) % 2))
    stack = xr.DataArray(np.float32(0.3 * sites)[None], dims=("time", "particle", "axis"))
    for box in (15, xr.DataArray([15.0, 15.0], dims="axis")):
        assert_array_equal(cidflow.quantize(stack, box, 50)[0], grid)


@pytest.mark.parametrize("rounding", ["float64", "float32", "%g"])
def test_continuous_positions_are_not_moved(rounding):
    rng, round_off = np.random.default_rng(2), ROUNDINGS[rounding]
    gas = rng.uniform(0, 50, (20_000, 2))
    gas[:50] = np.arange(50)[:, None] - 1e-9
    gas[50] = 29
    crystal = lattice_gas((50, 50))[1].astype(float)
    crystal += rng.normal(0, 1e-3, crystal.shape)
    few = [rng.uniform(0, 50, (count, 2)) for count in (1, 2, 3, 10) for _ in range(50)]
    for positions in map(round_off, (gas, gas.round(2), crystal, *few)):
        expected = plain_binning(positions.astype(float), 0, 50, 50)
        assert_array_equal(cidflow.quantize(positions, 50, 50), expected)


def test_coarsely_printed_continuous_positions_are_not_moved():
    """Far from the origin, six digits leave only a few possible coordinates in each bin."""
    rng, low, high = np.random.default_rng(4), -1234.5, -1234.5 + 77.7
    for _ in range(100):
        positions = rng.uniform(low, high, (1000, 2)).round(2)
        expected = plain_binning(positions, low, high, 1000)
        assert np.array_equal(cidflow.quantize(positions, [[low, high]] * 2, 1000), expected)


@pytest.mark.parametrize("columns", ["x y", "xu yu", "xs ys"])
@pytest.mark.parametrize(("origin", "tilt"), [(0, 0), (-1234.5678, 0), (3.3, 7.7), (987.654, 7.7)])
def test_dumps_with_six_digits(tmp_path, origin, tilt, columns):
    (grid, sites), spacing = lattice_gas((50, 50)), 2 ** (1 / 6)
    fractions = sites / 50
    if columns == "xu yu":
        fractions += np.random.default_rng(3).integers(-2, 3, sites.shape)
    side = 50 * spacing
    rows = fractions if columns == "xs ys" else origin + fractions @ [[side, 0], [tilt, side]]
    dump = write_dump(tmp_path / "a.dump", rows, columns, (origin, origin + side), tilt)
    for options in ({"bins": 50}, {"bin_size": spacing}, {"bins": 50, "periodic": True}):
        (item,) = Series(dump, options)
        assert_array_equal(item.grid, grid)


def test_a_large_table_between_walls(tmp_path):
    grid, sites = lattice_gas((230, 230), 0.9)
    low, path = 1000.004, tmp_path / "table.csv"
    np.savetxt(path, low + 0.7 * sites, "%g", ",", header="x,y", comments="")
    (item,) = Series(path, {"bins": 230, "box": [low, low + 0.7 * 230] * 2})
    assert_array_equal(item.grid, grid)


@pytest.mark.parametrize("tilt", [0, 7.7])
def test_a_programs_lattice_and_its_stored_positions(tmp_path, tilt):
    (grid, sites), origin, side = lattice_gas((50, 50)), 987.654, 50 * 2 ** (1 / 6)
    rows = origin + sites / 50 @ [[side, 0], [tilt, side]]
    dump = write_dump(tmp_path / "a.dump", rows, "x y", (origin, origin + side), tilt)
    table = {"kind": "command", "command": ["cp", dump, "b"], "output": "b", "read": {"bins": 50}}
    again = {"again": {"bins": 50}}
    sweep = cidflow.Sweep({"gas": table}, control="noise", noise=[1], time=[0], measurements=again)
    drive(sweep, tmp_path / "out")
    stored = contents(tmp_path / "out")["gas"].squeeze()
    assert_array_equal(stored.grid, grid)
    assert_array_equal(cidflow.quantize(stored.positions, stored.box, 50), grid)
    assert loaded(tmp_path / "out").again.item() == pytest.approx(cidflow.cid(grid), rel=1e-6)
