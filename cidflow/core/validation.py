"""Validation of the user's settings and names.

Tables of settings are checked by pydantic, whose errors are reworded here in the terms of a
settings file. The names of labels, controls, parameters and variables are checked against what a
store can hold.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike, fspath
from typing import Annotated, Any, TypeVar

import pydantic

from cidflow.core.errors import InputError, unknown_name_message

_Table = TypeVar("_Table", bound=pydantic.BaseModel)

_LABEL_PATTERN = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.+-]{0,98}[A-Za-z0-9_])?")

# The coordinates and variables that every store has.
_RESERVED_NAMES = {
    "model", "time", "seed", "kind", "sites", "done", "grid", "cid", "cid_raw", "factors",
}  # fmt: skip

# The keys of a sweep and of its models' tables, and the dimensions that snapshots and analyses add.
_RESERVED_CONTROL_NAMES = {
    "control", "models", "estimators", "measurements", "keep", "until", "film", "quantization",
    "command", "parameters", "inputs", "restart", "output", "read", "pattern", "folder",
    "timeout", "longest_leg", "positions", "stream", "start", "stop",
    "particle", "axis", "frame", "side", "box",
}  # fmt: skip


@contextmanager
def error_context(place: object) -> Iterator[None]:
    """Re-raise any ValueError as an InputError whose message starts with the location `place`."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None


def as_list(value: Any) -> Any:
    """Wrap a single string or path in a list, and convert the paths in a list to strings.

    Any other value is returned unchanged, for pydantic to judge.
    """
    values = [value] if isinstance(value, str | PathLike) else value
    if not isinstance(values, list | tuple):
        return values
    return [fspath(item) if isinstance(item, PathLike) else item for item in values]


StringList = Annotated[list[str], pydantic.BeforeValidator(as_list)]
"""The type of a setting that takes a list of strings, and also accepts one string or path."""


def validate_table(
    kind: type[_Table], table: Mapping[str, Any], more: Iterable[str] = ()
) -> _Table:
    """Validate `table` as the pydantic model `kind`, or raise InputError.

    `more` lists further valid keys that the caller has already taken out of the table. They are
    used only to suggest a correction for an unknown key.
    """
    try:
        return kind.model_validate(dict(table))
    except pydantic.ValidationError as error:
        raise explain_validation_error(error, [*kind.model_fields, *more]) from None


def explain_validation_error(error: pydantic.ValidationError, keys: Iterable[str]) -> InputError:
    """Return an InputError for the most informative problem with a table that allows `keys`."""
    problems = error.errors()
    # A misspelt key also leaves a key missing. The misspelling is the cause, so it is reported.
    unknown_keys = [problem for problem in problems if problem["type"] == "extra_forbidden"]
    problem = (unknown_keys or problems)[0]
    key = str(problem["loc"][0]) if problem["loc"] else ""
    if unknown_keys:
        return InputError(unknown_name_message("key", key, keys))
    if problem["type"] == "missing":
        return InputError(f'the key "{key}" is missing')
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return InputError(f"{key} {message}, got {problem['input']!r}" if key else message)


def check_label(label: Any) -> None:
    """Raise InputError unless `label` can name a model's folder in a store."""
    if (
        not isinstance(label, str)
        or not _LABEL_PATTERN.fullmatch(label)
        or label.lower() == "zarr.json"
    ):
        raise InputError(
            f"the label {label!r} cannot name a folder in the store; use up to 100 letters, "
            'digits and "_.+-", with a letter or digit at each end'
        )


def check_name(name: Any, what: str, taken: Collection[str] = (), *, cid: bool = False) -> None:
    """Raise InputError unless `name` can name an array in a store.

    Parameters
    ----------
    name
        The name to check.
    what
        The thing to be named, for the error message, such as "a parameter".
    taken
        Names that are not available, in addition to those that every store uses.
    cid
        Whether the name may start with ``cid_``, which is reserved for measurements.
    """
    if not (isinstance(name, str) and name.isidentifier() and not name.startswith("__")):
        raise InputError(f"{name!r} cannot name {what}; use letters, digits and underscores")
    if name in (*_RESERVED_NAMES, *taken) or (name.startswith("cid_") and not cid):
        raise InputError(f'"{name}" cannot name {what}, as it has another meaning')


def check_control_name(name: Any) -> None:
    """Raise InputError unless `name` can name the control of a sweep."""
    check_name(name, "the control", taken=_RESERVED_CONTROL_NAMES)
