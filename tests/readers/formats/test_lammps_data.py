"""A data file, a YAML dump and a text dump that LAMMPS writes of the same state."""

import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError


@pytest.mark.parametrize("style", ["atomic", "sphere", "charge"])
def test_all_that_lammps_writes_of_one_state_is_one_grid(tmp_path, grids, style):
    script = f"""
        atom_style {style}
        region box prism -3 5 1 7 -2 3 1.5 -1 0.5
        create_box 2 box
        create_atoms 1 random 90 1 NULL
        create_atoms 2 random 50 2 NULL
        {"" if style == "sphere" else "mass * 1"}
        velocity all create 1 3
        write_dump all custom plain.dump id type x y z vx vy vz modify sort id
        write_dump all custom mixed.dump id type xs y zsu
        write_dump all yaml run.yaml id type x y z
        write_dump all custom binary.bin id x y z
        write_data run.data
        write_restart run.restart
    """
    lmp = Path(sys.executable).with_name("lmp")
    subprocess.run([lmp, "-screen", "none"], input=script, text=True, cwd=tmp_path, check=True)
    (tmp_path / "noted.yaml").write_text("# a note\n" + (tmp_path / "run.yaml").read_text())
    for options in {}, {"species": True}:
        expected = grids(tmp_path / "plain.dump", bins=5, **options)
        for name in "mixed.dump", "run.yaml", "noted.yaml", "run.data":
            assert_array_equal(grids(tmp_path / name, bins=5, **options), expected)
    by_heading = (("run.data", "velocity"), ("plain.dump", "vx,vy,vz"))
    assert_array_equal(
        *(grids(tmp_path / name, bins=5, values=v, sectors=4) for name, v in by_heading)
    )
    for name, message in ("binary.bin", "binary LAMMPS dump"), ("log.lammps", "LAMMPS log"):
        with pytest.raises(InputError, match=message):
            grids(tmp_path / name)
    (tmp_path / "cut.data").write_text((tmp_path / "run.data").read_text()[:3000])
    with pytest.raises(InputError, match="ends before its 140 atoms"):
        grids(tmp_path / "cut.data")

    with pytest.raises(InputError, match="convert it with: lmp") as refusal:
        grids(tmp_path / "run.restart")
    advice = str(refusal.value).partition("with: lmp ")[2].replace("FILE", "run.restart")
    subprocess.run([lmp, "-screen", "none", *advice.split()], cwd=tmp_path, check=True)
    assert_array_equal(grids(tmp_path / "out.data", bins=5), grids(tmp_path / "plain.dump", bins=5))
