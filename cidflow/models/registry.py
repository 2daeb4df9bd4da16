"""The models by kind. A new one is a file in this folder and an entry in `MODELS`."""

from pathlib import Path
from typing import Any

from cidflow.core import user_code
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.models.abp import Abp
from cidflow.models.base import Model, check_complete
from cidflow.models.clg import Clg
from cidflow.models.deterministic import Deterministic
from cidflow.models.ensembles import Bernoulli, ClgAbsorbing, ClgActive
from cidflow.models.hard_disks import HardDisks
from cidflow.models.ising import Ising
from cidflow.models.manna import Manna
from cidflow.models.potts import Potts
from cidflow.models.randorg import RandOrg
from cidflow.models.vicsek import Vicsek

_BUILT_IN: tuple[type[Model], ...] = (
    *(Clg, Manna, RandOrg, Abp, Ising, Potts, Vicsek),
    *(Bernoulli, ClgAbsorbing, ClgActive, HardDisks, Deterministic),
)
MODELS = {model.kind: model for model in _BUILT_IN}


def model_class(kind: Any, folder: Path | None = None) -> type[Model]:
    """The class that a sweep's ``kind`` stands for. A user's module may lie in `folder`."""
    if isinstance(kind, str) and ":" not in kind:
        if kind not in MODELS:
            raise InputError(unknown_name_message("kind", kind, [*MODELS, "command", "files"]))
        return MODELS[kind]
    found = user_code.load(kind, folder) if isinstance(kind, str) else kind
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(f"kind {kind!r} is not a subclass of cidflow.models.CustomModel or Model")
    check_complete(found)
    return found
