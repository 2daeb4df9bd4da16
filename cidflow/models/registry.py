"""The models by kind. A new one is a file in this folder and an entry in `MODELS`."""

import functools
import importlib
import inspect
import sys
import sysconfig
from pathlib import Path
from typing import Any

import cloudpickle

from cidflow.core.errors import InputError, unknown
from cidflow.models.abp import Abp
from cidflow.models.base import Model
from cidflow.models.clg import Clg
from cidflow.models.deterministic import Deterministic
from cidflow.models.ensembles import Bernoulli, ClgAbsorbing, ClgActive
from cidflow.models.hard_disks import HardDisks
from cidflow.models.ising import Ising
from cidflow.models.manna import Manna
from cidflow.models.randorg import RandOrg

_BUILT_IN: tuple[type[Model], ...] = (
    *(Clg, Manna, RandOrg, Abp, Ising),
    *(Bernoulli, ClgAbsorbing, ClgActive, HardDisks, Deterministic),
)
MODELS = {model.kind: model for model in _BUILT_IN}


def model_class(kind: Any, folder: Path | None = None) -> type[Model]:
    """The class that a sweep's ``kind`` stands for. A user's module may lie in `folder`."""
    if isinstance(kind, str) and ":" not in kind:
        if kind not in MODELS:
            raise InputError(unknown("kind", kind, MODELS))
        return MODELS[kind]
    found = _import(kind, folder) if isinstance(kind, str) else kind
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(f"kind {kind!r} is not a subclass of cidflow.models.CustomModel")
    if inspect.isabstract(found):
        raise InputError(f"{found.kind} must define {', '.join(sorted(found.__abstractmethods__))}")
    return found


def _import(kind: str, folder: Path | None) -> Any:
    module, _, name = kind.partition(":")
    for place in (folder, Path.cwd()):
        package = module.partition(".")[0]
        if place and ((place / f"{package}.py").exists() or (place / package).is_dir()):
            sys.path += [] if str(place) in sys.path else [str(place)]
    try:
        importlib.invalidate_caches()
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(f'cannot load "{kind}": {type(error).__name__}: {error}') from error


def pickled(value: Any, models: list[Model]) -> bytes:
    """Pickle `value`, with the code of those of its `models` that workers may not have."""
    installed = sysconfig.get_path("purelib")
    modules = {sys.modules.get(type(model).__module__) for model in models if ":" in model.kind}
    loose = [
        module
        for module in modules
        if module and not (getattr(module, "__file__", None) or installed).startswith(installed)
    ]
    for module in loose:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"the model's class cannot be sent to workers: {error}") from error
    finally:
        for module in loose:
            cloudpickle.unregister_pickle_by_value(module)
