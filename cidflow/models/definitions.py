"""The metaclass of `Model`, which adapts Pydantic to the class bodies that users write.

It lets a class assign settings such as ``control`` without a ``ClassVar`` annotation, and replaces
Pydantic's errors about a class body with messages that say how to correct it.
"""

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

# Class attributes that are never parameters, whether or not they are annotated.
_SETTINGS = ("control", "control_description", "control_unit", "observables", "shape")

_PARAMETER_TYPES_HINT = "a parameter is a number, a string or a boolean"

# The similarity, from 0 to 1, above which an unknown name is reported as a misspelt setting.
_MIN_TYPO_SIMILARITY = 0.8


class Definition(ModelMetaclass):
    """The metaclass that prepares a model's class body for Pydantic, and explains its mistakes."""

    def __new__(
        cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any
    ) -> Any:
        namespace.setdefault("__annotations__", {})
        _annotate_settings(namespace)
        _redeclare_shadowing_parameters(namespace, bases)
        original_namespace = dict(namespace)  # Pydantic modifies the one that it is given.
        try:
            with warnings.catch_warnings():
                # A parameter may have the name of an optional method that its model does not use.
                warnings.filterwarnings("ignore", "Field name .* shadows")
                return super().__new__(cls, name, bases, namespace, **options)
        except (pydantic.PydanticUserError, NameError) as error:
            explanation = _explain_mistake(original_namespace, bases, error)
            raise InputError(f"{name}: {explanation}") from None


def _annotate_settings(namespace: dict[str, Any]) -> None:
    """Annotate the settings as class variables, so that Pydantic does not make them parameters."""
    for setting in _SETTINGS:
        if setting in namespace and not _is_descriptor(namespace[setting]):
            namespace["__annotations__"][setting] = ClassVar[Any]


def _redeclare_shadowing_parameters(namespace: dict[str, Any], bases: tuple[type, ...]) -> None:
    """Copy into the class body each inherited parameter that has the name of an inherited method.

    Pydantic would otherwise take the method for the parameter's default value.
    """
    annotations = namespace["__annotations__"]
    for base in bases:
        for name, field in getattr(base, "__pydantic_fields__", {}).items():
            if hasattr(base, name) and name not in namespace and name not in annotations:
                annotations[name] = field.annotation
                namespace[name] = copy.copy(field)


def _explain_mistake(namespace: dict[str, Any], bases: tuple[type, ...], error: Exception) -> str:
    """Describe the first mistake in a rejected class body, or else quote Pydantic's `error`."""
    settings = {"time_unit", *_SETTINGS}
    for base in bases:
        settings.update(getattr(base, "__class_vars__", ()))
    annotations = namespace["__annotations__"]

    for name, value in namespace.items():
        if name.startswith("_") or name in {*annotations, *settings, "model_config"}:
            continue
        if hasattr(value, "py_func"):
            return f"move the Numba function {name} out of the class, and call it from a method"
        if not (_is_descriptor(value) or inspect.isclass(value)):
            return _explain_unannotated_attribute(name, value, settings)

    for name, annotation in annotations.items():
        if name.startswith("_"):
            if isinstance(namespace.get(name), pydantic.fields.FieldInfo):
                return f"the parameter {name} may not start with an underscore"
        elif name not in settings and not _is_supported_annotation(annotation):
            type_name = getattr(annotation, "__name__", annotation)
            return f"{name} has the type {type_name}, and {_PARAMETER_TYPES_HINT}"

    return str(error).splitlines()[0]


def _explain_unannotated_attribute(name: str, value: object, settings: set[str]) -> str:
    """Say how to correct a class attribute that is neither a setting nor an annotated parameter."""
    matches = difflib.get_close_matches(name, settings, n=1, cutoff=_MIN_TYPO_SIMILARITY)
    if matches:
        return f'unknown setting "{name}"; did you mean "{matches[0]}"?'
    if isinstance(value, bool | int | float | str):
        declaration = f"{name}: {type(value).__name__} = {value!r}"
        return f"the parameter {name} needs its type; write `{declaration}`"
    return (
        f"{name} cannot be a parameter, as {_PARAMETER_TYPES_HINT}; "
        "make it a constant of the module"
    )


def _is_descriptor(value: object) -> bool:
    """Return whether a class attribute is a method, a property or another descriptor."""
    return hasattr(value, "__get__")


def _is_supported_annotation(annotation: Any) -> bool:
    """Return whether the annotation is a class variable's, or a type that JSON can represent."""
    if "ClassVar" in str(annotation):
        return True
    try:
        pydantic.TypeAdapter(annotation).json_schema()
    except (pydantic.PydanticUserError, NameError):
        return False
    return True
