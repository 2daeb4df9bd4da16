"""The table of built-in models, and the lookup of a model's class from a sweep's ``kind``.

To add a built-in model, write it in a new file of this folder, list it here, and export it from
``__init__.py``. Describe and cite it in ``report/methods.py`` too.
"""

from pathlib import Path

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
    Clg,
    Manna,
    RandOrg,
    Abp,
    Ising,
    Potts,
    Vicsek,
    Bernoulli,
    ClgAbsorbing,
    ClgActive,
    HardDisks,
    Deterministic,
)

MODELS = {model.kind: model for model in _BUILT_IN}
"""The built-in model classes, by kind."""


def model_class(kind: object, folder: Path | None = None) -> type[Model]:
    """Return the model class that a sweep's ``kind`` refers to.

    `kind` is the name of a built-in model, a ``"module:Class"`` reference, or a class. The module
    of a reference is imported, and may lie in `folder`. Raises an InputError unless the result is
    a subclass of `Model` that defines all the required methods.
    """
    if isinstance(kind, str) and ":" not in kind:
        if kind not in MODELS:
            raise InputError(unknown_name_message("kind", kind, [*MODELS, "command", "files"]))
        return MODELS[kind]
    candidate = user_code.load(kind, folder) if isinstance(kind, str) else kind
    if not (isinstance(candidate, type) and issubclass(candidate, Model)):
        raise InputError(f"kind {kind!r} is not a subclass of cidflow.models.CustomModel or Model")
    check_complete(candidate)
    return candidate
