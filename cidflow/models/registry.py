"""The models by kind. A new one is a file in this folder and an entry in `MODELS`."""

from typing import Any

from cidflow._errors import InputError, unknown
from cidflow.models.base import Model
from cidflow.models.clg import Clg
from cidflow.models.manna import Manna

_BUILT_IN: tuple[type[Model], ...] = (Clg, Manna)
MODELS = {model.kind: model for model in _BUILT_IN}


def model_class(kind: Any) -> type[Model]:
    """The class that a sweep's ``kind`` stands for."""
    if isinstance(kind, type) and issubclass(kind, Model):
        return kind
    if isinstance(kind, str) and kind in MODELS:
        return MODELS[kind]
    raise InputError(unknown("kind", kind, MODELS))
