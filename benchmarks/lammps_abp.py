"""The active particles in LAMMPS, as a peer. Run this module to compare forces and trajectories.

It needs the ``bench`` extra: ``.venv/bin/python -m benchmarks.lammps_abp``.
"""

import ctypes
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inputs import start
from cidflow.core.typing import Array
from cidflow.models import Abp
from cidflow.models.base import State
from cidflow.models.soft_disks import energy_and_forces


def open_lammps() -> Any:
    # The wheel links to the MPI of the mpich wheel, which lies outside the loader's path.
    for library in Path(sys.prefix, "lib").glob("libmpi.so.*"):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    return lammps(cmdargs=["-screen", "none", "-log", "none"])


def copy_to_lammps(model: Abp, state: State, skin: float = 0.3, every: int = 1) -> Any:
    order = np.argsort(state.arrays["ids"])
    positions = np.pad(state.arrays["positions"][order] % model._side, ((0, 0), (0, 1)))
    angles = math.tau * state.arrays["headings"][order]
    lmp, count = open_lammps(), len(order)
    lmp.commands_string(f"""
        dimension 2
        atom_style hybrid sphere dipole
        atom_modify map array sort 1000 3.0
        region box block 0 {model._side!r} 0 {model._side!r} -0.5 0.5
        create_box 1 box
        mass 1 1.0
    """)
    lmp.create_atoms(count, list(range(1, count + 1)), [1] * count, positions.ravel().tolist())
    lmp.command("set type 1 dipole 1 0 0")
    dipoles, ids = lmp.numpy.extract_atom("mu"), lmp.numpy.extract_atom("id")[:count] - 1
    dipoles[:count, 0], dipoles[:count, 1] = np.cos(angles[ids]), np.sin(angles[ids])
    # A tiny temperature and a rotation temperature of their own give noise to the heading alone.
    noise = f"rng uniform rotation_temp {model.nu_r}" if model.nu_r else "rng none"
    lmp.commands_string(f"""
        pair_style harmonic/cut
        pair_coeff * * {model.k / 2} 2.0
        neighbor {skin} bin
        neigh_modify every {every} delay 0 check yes
        timestep {model.dt}
        fix move all brownian/sphere 1e-30 1 gamma_t {1 / model.mu} gamma_r 1.0 {noise}
        fix swim all propel/self dipole {model.v0 / model.mu}
        run 0 post no
    """)
    return lmp


def per_atom(lmp: Any, name: str) -> Array:
    return np.array(lmp.gather_atoms(name, 1, 3)).reshape(-1, 3)[:, :2]


def advance(model: Abp, state: State, until: float) -> Array:
    while not model.advance(state, until, 2**24):
        pass
    return model.snapshot(state).arrays["positions"][: len(state.arrays["ids"])]


if __name__ == "__main__":
    model = Abp(size=48, nu_r=0, mu=0.8, k=1.5)
    state = start(model, 0.6, 0)
    positions = advance(model, state, 50)
    lmp = copy_to_lammps(model, state)
    lmp.command("run 5000 post no")
    offsets = per_atom(lmp, "x") - advance(model, state, 100)
    drift = abs(offsets - model._side * np.round(offsets / model._side)).max()
    lmp.commands_string("unfix swim\nrun 0 post no")
    forces = model.k * energy_and_forces(per_atom(lmp, "x") % model._side, model._side)[1]
    error = abs(per_atom(lmp, "f") - forces).max()
    print(f"{len(positions)} disks. Largest difference in force: {error:.1e}", end=" ")
    print(f"(of {abs(forces).max():.2f}); in position after 5000 steps: {drift:.1e}")
    sys.exit(int(error > 1e-10 or drift > 1e-6))
