"""The errors that cidflow raises on purpose, and the wording that they share."""

import difflib
from collections.abc import Iterable


class CidflowError(Exception):
    """Something went wrong that cidflow can explain; the message says what to do."""


class InputError(CidflowError, ValueError):
    """An array, file, sweep, store or option that cannot be used. Nothing was changed."""


class Unreachable(InputError):
    """A store that cannot be read or written just now. That may well pass."""


def unknown(what: str, found: object, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Say that a name is unknown, with the closest known one or else all of them.

    >>> unknown("key", "sise", ["size", "z_max"])
    'unknown key "sise"; did you mean "size"?'
    """
    names = sorted(known)
    close = difflib.get_close_matches(str(found).lower(), names, n=1, cutoff=cutoff)
    advice = f'did you mean "{close[0]}"?' if close else f"choose from {', '.join(names)}"
    return f'unknown {what} "{found}"; {advice}'
