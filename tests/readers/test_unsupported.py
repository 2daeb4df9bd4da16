"""The formats that are recognized but not read."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import ase
import ase.build
import ase.io
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cidflow
from cidflow import InputError
from tests.readers.examples import SPIN_STACK


def advice_for(path):
    with pytest.raises(InputError, match="which cidflow does not read") as refusal:
        cidflow.measure_files(path)
    return str(refusal.value).rpartition(": ")[2].replace("FILE", path.name)


def test_the_advice_for_other_formats_can_be_followed(grids, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["x", "y"])
    names = {"pandas": pd, "numpy": np, "json": json}
    names["open"] = lambda name: io.StringIO(Path(name).read_text())
    for kind in "parquet", "feather", "json":
        getattr(table, f"to_{kind}")(path := tmp_path / f"table.{kind}")
        exec(advice_for(path), names)
        assert_array_equal(grids("out.csv", bins=4), grids(table.values, bins=4))
    (path := tmp_path / "lattice.json").write_text(json.dumps(SPIN_STACK[0].tolist()))
    exec(advice_for(path), names)
    assert_array_equal(grids("out.npy"), SPIN_STACK[:1])

    crystal = ase.build.bulk("Cu", cubic=True).repeat(2)
    for name in "a.traj", "a.cif", "POSCAR":
        crystal.write(tmp_path / name)
        program, *arguments = advice_for(tmp_path / name).split()
        subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True)
        assert grids("out.extxyz")[0].sum() == 32
        Path("out.extxyz").unlink()
    for kind in "zip", "gztar":
        assert "unpack it" in advice_for(Path(shutil.make_archive("all", kind, base_dir="out.csv")))


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"\xda\xce\xbe\x0a", "ND2"), (b"ZISRAWFILE", "CZI"), (b"CI,\0", "CINE"), (b"CDF\5", "CDF-5")],
)
def test_formats_are_named_by_their_content(grids, tmp_path, start, name):
    (tmp_path / "data").write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=name):
        grids(tmp_path / "data")
