"""Tables of settings: checked by pydantic, and explained in the words of a settings file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pydantic

from cidflow.core.errors import InputError, unknown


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
