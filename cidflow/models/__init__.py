"""The systems that a sweep can simulate."""

from cidflow.models.clg import Clg
from cidflow.models.manna import Manna

__all__ = ["Clg", "Manna"]
