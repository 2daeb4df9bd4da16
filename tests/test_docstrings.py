"""Every public function, class and method has a complete NumPy-style docstring, and real types."""

import importlib
import inspect
import re

import pytest
from numpydoc.validate import validate

PUBLIC_MODULES = [
    "cidflow",
    "cidflow.analysis",
    "cidflow.exact",
    "cidflow.models",
    "cidflow.models.streams",
    "cidflow.plots",
    "cidflow.sequences",
]

OPTIONAL = {
    "GL01",  # The summary starts on the line of the opening quotes.
    "ES01",  # an extended summary
    "SA01",  # a See Also section
}
OPTIONAL_FOR_METHODS = OPTIONAL | {"EX01"}  # Their class has the example.


def public_objects():
    """Yield the dotted name and the function or class of each public object, and the waivers."""
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if not callable(value):
                continue
            yield f"{module.__name__}.{name}", value, OPTIONAL
            for member in vars(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                if inspect.isroutine(method) and _is_own_method(value, member):
                    yield f"{module.__name__}.{name}.{member}", method, OPTIONAL_FOR_METHODS


def _is_own_method(cls, name):
    """A method that overrides another is documented where it is first defined."""
    return not name.startswith(("_", "model_")) and not any(
        hasattr(base, name) for base in cls.__mro__[1:]
    )


OBJECTS = {name: (value, waived) for name, value, waived in public_objects()}


@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_the_docstring_is_complete(name):
    errors = validate(name)["errors"]
    assert [f"{code}: {text}" for code, text in errors if code not in OBJECTS[name][1]] == []


@pytest.mark.parametrize("name", OBJECTS)
def test_no_argument_or_result_is_typed_as_any(name):
    value = OBJECTS[name][0]
    function = value.__init__ if inspect.isclass(value) else getattr(value, "py_func", value)
    is_own = getattr(function, "__module__", "").startswith("cidflow")
    for argument, annotation in (function.__annotations__ if is_own else {}).items():
        assert not re.fullmatch(r"(typing\.)?Any( \| None)?", str(annotation)), argument
