"""The systems that a sweep can simulate, and the protocol for your own."""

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
