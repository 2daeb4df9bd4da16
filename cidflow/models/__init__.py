"""The systems that a sweep can simulate, and the base class for your own."""

from cidflow.models.abp import Abp
from cidflow.models.clg import Clg
from cidflow.models.custom import CustomModel
from cidflow.models.deterministic import Deterministic
from cidflow.models.ensembles import Bernoulli, ClgAbsorbing, ClgActive
from cidflow.models.hard_disks import HardDisks
from cidflow.models.ising import Ising
from cidflow.models.manna import Manna
from cidflow.models.randorg import RandOrg

__all__ = [
    "Abp",
    "Bernoulli",
    "Clg",
    "ClgAbsorbing",
    "ClgActive",
    "CustomModel",
    "Deterministic",
    "HardDisks",
    "Ising",
    "Manna",
    "RandOrg",
]
