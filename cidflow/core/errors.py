"""The errors that cidflow raises on purpose, and the wording that they share."""

import difflib
import os
import socket
from collections.abc import Iterable


class CidflowError(Exception):
    """Something went wrong that cidflow can explain; the message says what to do."""


class InputError(CidflowError, ValueError):
    """An array, file, sweep, store or option that cannot be used. Nothing was changed."""


class StoreUnreachableError(InputError):
    """A store that cannot be read or written just now. That may well pass."""


class ScratchSpaceError(CidflowError):
    """A host's temporary folder is full or unusable. Neither the run nor the store is at fault.

    Args:
        folder: The temporary folder.
        host: The host that has the folder; by default, this one.
    """

    def __init__(self, folder: str | os.PathLike[str], host: str | None = None) -> None:
        self.folder = os.fspath(folder)
        self.host = host or socket.gethostname()
        super().__init__(self.folder, self.host)  # Unpickling passes these to the constructor.

    def __str__(self) -> str:
        return (
            f"the temporary folder {self.folder} on {self.host} is full or cannot be written; "
            "make room there, or set TMPDIR to a folder that has room"
        )


def closest_name(found: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the known name of which `found` is probably a misspelling, if there is one."""
    matches = difflib.get_close_matches(str(found).lower(), sorted(known), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def unknown_name_message(
    what: str, found: object, known: Iterable[str], cutoff: float = 0.6
) -> str:
    """Say that a name is unknown, with the closest known one or else all of them.

    >>> unknown_name_message("key", "sise", ["size", "z_max"])
    'unknown key "sise"; did you mean "size"?'
    """
    names = sorted(known)
    close = closest_name(found, names, cutoff)
    advice = f'did you mean "{close}"?' if close else f"choose from {', '.join(names)}"
    return f'unknown {what} "{found}"; {advice}'
