"""Reading a model's class body, and naming its mistakes in our words rather than Pydantic's."""

import copy
import difflib
import inspect
import warnings
from typing import TYPE_CHECKING, Any, ClassVar

import pydantic

from cidflow.core.errors import InputError

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(pydantic.BaseModel)

_SETTINGS = ("control", "control_description", "control_unit", "observables", "shape")
_PLAIN = "a parameter is a number, a string or a boolean"


class Definition(ModelMetaclass):
    """The metaclass of models."""

    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any], **more: Any) -> Any:
        annotations = body.setdefault("__annotations__", {})
        for setting in _SETTINGS:  # With or without an annotation, these are no parameters.
            if setting in body and not hasattr(body[setting], "__get__"):
                annotations[setting] = ClassVar[Any]
        for base in bases:  # Pydantic would take a hook for the default of a parameter of its name.
            for key, field in getattr(base, "__pydantic_fields__", {}).items():
                if hasattr(base, key) and key not in {*body, *annotations}:
                    annotations[key], body[key] = field.annotation, copy.copy(field)
        written = dict(body)
        try:
            with warnings.catch_warnings():
                # A parameter may take the name of a hook that its model does not use.
                warnings.filterwarnings("ignore", "Field name .* shadows")
                return super().__new__(cls, name, bases, body, **more)
        except (pydantic.PydanticUserError, NameError) as error:
            raise InputError(f"{name}: {_mistake(written, bases, error)}") from None


def _mistake(body: dict[str, Any], bases: tuple[type, ...], error: Exception) -> str:
    settings = {"time_unit", *_SETTINGS}.union(*(getattr(b, "__class_vars__", ()) for b in bases))
    annotations = body["__annotations__"]
    for name, value in body.items():
        if name.startswith("_") or name in {*annotations, *settings, "model_config"}:
            continue
        if hasattr(value, "py_func"):
            return f"move the Numba function {name} out of the class, and call it from a method"
        if hasattr(value, "__get__") or inspect.isclass(value):
            continue
        if close := difflib.get_close_matches(name, settings, n=1, cutoff=0.8):
            return f'unknown setting "{name}"; did you mean "{close[0]}"?'
        if isinstance(value, bool | int | float | str):
            written = f"{name}: {type(value).__name__} = {value!r}"
            return f"the parameter {name} needs its type; write `{written}`"
        return f"{name} cannot be a parameter, as {_PLAIN}; make it a constant of the module"
    for name, annotation in annotations.items():
        if name.startswith("_") and isinstance(body.get(name), pydantic.fields.FieldInfo):
            return f"the parameter {name} may not start with an underscore"
        if not name.startswith("_") and name not in settings and not _is_plain(annotation):
            return (
                f"{name} has the type {getattr(annotation, '__name__', annotation)}, and {_PLAIN}"
            )
    return str(error).splitlines()[0]


def _is_plain(annotation: Any) -> bool:
    if "ClassVar" in str(annotation):
        return True
    try:
        pydantic.TypeAdapter(annotation).json_schema()
    except (pydantic.PydanticUserError, NameError):
        return False
    return True
