"""DCD, XTC, TRR, Amber, GRO, PDB and H5MD files, as MDAnalysis and MDTraj write them."""

import bz2
import lzma
import warnings

import h5py
import MDAnalysis
import mdtraj
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cidflow
from cidflow import InputError
from cidflow.readers.series import Series

CELL = [20, 22, 24, 80, 85, 95]  # Å and degrees
SCALES = {"xtc": 10, "trr": 10, "gro": 10, "h5": 10}


def frames_of(path, **options):
    return [item.frame for item in Series(path, options)]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("md"), np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        universe = MDAnalysis.Universe.empty(60, trajectory=True, velocities=True)
        universe.add_TopologyAttr("name", ["C"] * 20 + ["O"] * 40)
        universe.add_TopologyAttr("element", ["C"] * 20 + ["O"] * 40)
        positions, velocities = rng.uniform(-5, 30, (3, 60, 3)), rng.normal(size=(3, 60, 3))
        for suffix in "dcd", "xtc", "trr", "ncdf", "pdb":
            options = {"multiframe": True} if suffix == "pdb" else {"velocities": True, "dt": 2.5}
            with MDAnalysis.Writer(str(folder / f"run.{suffix}"), 60, **options) as writer:
                for n in range(3):
                    universe.atoms.positions, universe.dimensions = positions[n], CELL
                    universe.atoms.velocities, universe.trajectory.ts.frame = velocities[n], n
                    universe.trajectory.ts.time = 2.5 * n
                    writer.write(universe.atoms)
        trajectory = mdtraj.load(folder / "run.xtc", top=folder / "run.pdb")
        trajectory.save(folder / "run.gro"), trajectory.save(folder / "run.nc")
        trajectory.save(folder / "run.ncrst")
    return folder, positions, velocities, universe.trajectory.ts.triclinic_dimensions


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "ncdf", "nc", "gro", "pdb"])
def test_positions_cells_and_times_in_the_files_own_units(written, tmp_path, suffix):
    folder, positions, _, edges = written
    path = tmp_path / "no-suffix"
    path.write_bytes((folder / f"run.{suffix}").read_bytes())
    frames, scale = frames_of(path), SCALES.get(suffix, 1)
    assert_allclose([f.positions * scale for f in frames], positions, atol=0.011)
    assert_allclose([f.box.edges * scale for f in frames], [edges] * 3, atol=0.002)
    assert_allclose(
        [f.time for f in frames], [np.nan if suffix == "pdb" else t for t in (0, 2.5, 5)], atol=1e-5
    )
    box = cidflow.measure_files(path, progress=False).box.values[0]
    assert box.startswith("[0, 2] × " if scale == 10 else "[0, 20] × ")
    assert (" nm" in box) == (scale == 10)


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "gro", "pdb"])
def test_a_cut_file_gives_its_whole_frames(written, tmp_path, suffix):
    data = (written[0] / f"run.{suffix}").read_bytes()
    for cut in 100, 211:
        (tmp_path / "cut").write_bytes(data[:-cut])
        with pytest.warns(UserWarning, match="frame 2 is truncated"):
            assert len(frames_of(tmp_path / "cut")) == 2


def test_species_velocities_and_restarts(written):
    folder, positions, velocities, _ = written
    for suffix in "gro", "pdb":
        assert frames_of(folder / f"run.{suffix}", species=True)[1].species.tolist() == [
            *"C" * 20,
            *"O" * 40,
        ]
    for suffix, name in ("trr", "velocity"), ("ncdf", "velocities"):
        found = frames_of(folder / f"run.{suffix}", values=name, sectors=4)[2].values
        assert_allclose(found * SCALES.get(suffix, 1), velocities[2], atol=1e-5)
    assert_allclose(frames_of(folder / "run.ncrst.3")[0].positions, positions[2], atol=0.011)
    with pytest.raises(InputError, match="--species needs"):
        frames_of(folder / "run.xtc", species=True)


@pytest.mark.parametrize("suffix", ["gro", "pdb", "xtc"])
def test_compressed(written, tmp_path, grids, suffix):
    from backports import zstd

    for module in bz2, lzma, zstd:
        (tmp_path / "packed").write_bytes(
            module.compress((written[0] / f"run.{suffix}").read_bytes())
        )
        assert_array_equal(grids(tmp_path / "packed"), grids(written[0] / f"run.{suffix}"))


def test_h5md(written, tmp_path, grids):
    folder, positions, *_ = written
    with warnings.catch_warnings(action="ignore"):
        universe = MDAnalysis.Universe(folder / "run.pdb", folder / "run.trr")
        with MDAnalysis.Writer(str(tmp_path / "run.h5md"), 60) as writer:
            for _ in universe.trajectory:
                writer.write(universe.atoms)
        universe.trajectory.close()
    assert_array_equal(grids(tmp_path / "run.h5md", bins=4), grids(folder / "run.trr", bins=4))
    assert [frame.time for frame in frames_of(tmp_path / "run.h5md")] == [0, 2.5, 5]

    # By the specification: a fixed box and interval, and a number of particles that varies.
    with h5py.File(tmp_path / "own.h5", "w") as file:
        file.create_group("h5md")
        group = file.create_group("particles/all")
        group["position/value"], group["position/step"] = positions[..., :2], 10
        group["id/value"], group["id/step"] = (
            [[*range(n), *[-1] * (60 - n)] for n in (60, 9, 30)],
            10,
        )
        group["box/edges"], group["species"] = [8.0, 4.0], np.arange(60) % 2
        group["box"].attrs["boundary"] = np.bytes_(["periodic"] * 2)
    frames = frames_of(tmp_path / "own.h5", species=True)
    assert [(len(f.positions), len(f.species), f.time) for f in frames] == [
        (60, 60, 0),
        (9, 9, 10),
        (30, 30, 20),
    ]
    assert frames[0].box.edges.tolist() == [[8, 0], [0, 4]]
