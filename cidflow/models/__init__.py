"""The built-in models that a sweep can simulate, and the base classes for your own.

- Lattice models: `Clg`, `Manna`, `Ising` and `Potts`.
- Particle models: `RandOrg`, `Abp` and `Vicsek`.
- Reference ensembles: `Bernoulli`, `ClgAbsorbing`, `ClgActive` and `HardDisks`.
- Known sequences: `Deterministic`.

To write a model in plain NumPy, subclass `CustomModel`. To make many moves in one call of a
compiled kernel, or to run in continuous time, subclass `Model` and use `State`, `Snapshot` and
`streams`. In either case, `Field` declares the arrays that a snapshot holds.
"""

from cidflow.models import streams
from cidflow.models.abp import Abp
from cidflow.models.base import Model, Snapshot, State
from cidflow.models.clg import Clg
from cidflow.models.custom import CustomModel
from cidflow.models.deterministic import Deterministic
from cidflow.models.ensembles import Bernoulli, ClgAbsorbing, ClgActive
from cidflow.models.fields import Field
from cidflow.models.hard_disks import HardDisks
from cidflow.models.ising import Ising
from cidflow.models.manna import Manna
from cidflow.models.potts import Potts
from cidflow.models.randorg import RandOrg
from cidflow.models.vicsek import Vicsek

__all__ = [
    "Abp",
    "Bernoulli",
    "Clg",
    "ClgAbsorbing",
    "ClgActive",
    "CustomModel",
    "Deterministic",
    "Field",
    "HardDisks",
    "Ising",
    "Manna",
    "Model",
    "Potts",
    "RandOrg",
    "Snapshot",
    "State",
    "Vicsek",
    "streams",
]
