"""Tables of settings: checked by pydantic, and explained in the words of a settings file."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike, fspath
from typing import Annotated, Any, TypeVar

import pydantic

from cidflow.core.errors import InputError, unknown

_Table = TypeVar("_Table", bound=pydantic.BaseModel)


def listed(value: Any) -> Any:
    """One piece of text stands for a list of one, and a path for its text."""
    values = [value] if isinstance(value, str | PathLike) else value
    if not isinstance(values, list | tuple):
        return values
    return [fspath(item) if isinstance(item, PathLike) else item for item in values]


Listed = Annotated[list[str], pydantic.BeforeValidator(listed)]


def checked(kind: type[_Table], table: Mapping[str, Any], more: Iterable[str] = ()) -> _Table:
    """`more` are the keys that the table may have had, and that are dealt with elsewhere."""
    try:
        return kind.model_validate(dict(table))
    except pydantic.ValidationError as error:
        raise explain(error, [*kind.model_fields, *more]) from None


def explain(error: pydantic.ValidationError, keys: Iterable[str]) -> InputError:
    """The most telling problem with a table that may have these `keys`."""
    # A misspelt key also leaves a key missing, and the misspelling is the cause.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    key = ".".join(map(str, problem["loc"][:1]))
    if problem["type"] == "extra_forbidden":
        return InputError(unknown("key", key, keys))
    if problem["type"] == "missing":
        return InputError(f'the key "{key}" is missing')
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return InputError(f"{key} {message}, got {problem['input']!r}" if key else message)


@contextmanager
def at(place: object) -> Iterator[None]:
    """Say where a complaint arose."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
