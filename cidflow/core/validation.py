"""Tables of settings: checked by pydantic, and explained in the words of a settings file.

The names that users may give to labels, controls, parameters and variables.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike, fspath
from typing import Annotated, Any, TypeVar

import pydantic

from cidflow.core.errors import InputError, unknown_name_message

_Table = TypeVar("_Table", bound=pydantic.BaseModel)


def as_list(value: Any) -> Any:
    """One piece of text stands for a list of one, and a path for its text."""
    values = [value] if isinstance(value, str | PathLike) else value
    if not isinstance(values, list | tuple):
        return values
    return [fspath(item) if isinstance(item, PathLike) else item for item in values]


StringList = Annotated[list[str], pydantic.BeforeValidator(as_list)]


def validate_table(
    kind: type[_Table], table: Mapping[str, Any], more: Iterable[str] = ()
) -> _Table:
    """`more` are the keys that the table may have had, and that are dealt with elsewhere."""
    try:
        return kind.model_validate(dict(table))
    except pydantic.ValidationError as error:
        raise explain_validation_error(error, [*kind.model_fields, *more]) from None


def explain_validation_error(error: pydantic.ValidationError, keys: Iterable[str]) -> InputError:
    """The most telling problem with a table that may have these `keys`."""
    # A misspelt key also leaves a key missing, and the misspelling is the cause.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    key = ".".join(map(str, problem["loc"][:1]))
    if problem["type"] == "extra_forbidden":
        return InputError(unknown_name_message("key", key, keys))
    if problem["type"] == "missing":
        return InputError(f'the key "{key}" is missing')
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return InputError(f"{key} {message}, got {problem['input']!r}" if key else message)


@contextmanager
def error_context(place: object) -> Iterator[None]:
    """Say where a complaint arose."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None


_LABEL = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.+-]{0,98}[A-Za-z0-9_])?")
_IN_RESULTS = {"model", "time", "seed", "kind", "sites", "done", "grid", "cid", "factors"}
# The keys of a sweep and of its models' tables, and the dimensions that snapshots and analyses add.
_NO_CONTROL = {
    *("control", "models", "estimators", "measurements", "keep", "until", "film", "quantization"),
    *("command", "parameters", "inputs", "restart", "output", "read", "pattern", "folder"),
    *("timeout", "longest_leg", "positions", "stream", "start", "stop"),
    *("particle", "axis", "frame", "side", "box"),
}


def check_label(label: Any) -> None:
    if not isinstance(label, str) or not _LABEL.fullmatch(label) or label.lower() == "zarr.json":
        raise InputError(
            f"the label {label!r} cannot name a folder in the store; use up to 100 letters, "
            'digits and "_.+-", with a letter or digit at each end'
        )


def check_name(name: Any, what: str, taken: Collection[str] = (), *, cid: bool = False) -> None:
    """Refuse what cannot be an array of a store. Only a `cid` may start with ``cid_``."""
    if not (isinstance(name, str) and name.isidentifier() and not name.startswith("__")):
        raise InputError(f"{name!r} cannot name {what}; use letters, digits and underscores")
    if name in (*_IN_RESULTS, *taken, "cid_raw") or (name.startswith("cid_") and not cid):
        raise InputError(f'"{name}" cannot name {what}, as it has another meaning')


def check_control_name(name: Any) -> None:
    check_name(name, "the control", _NO_CONTROL)
