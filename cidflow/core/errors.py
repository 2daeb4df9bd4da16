"""The exceptions that cidflow raises on purpose, and the wording that their messages share."""

import difflib
import os
import socket
from collections.abc import Iterable


class CidflowError(Exception):
    """The base class of the errors that cidflow raises on purpose.

    The message names the cause and says what to do about it. Catch this class to handle both bad
    input and failures of the work itself, such as a cluster that does not start.

    See Also
    --------
    InputError : The subclass for input that cannot be used.

    Examples
    --------
    >>> import cidflow
    >>> try:
    ...     cidflow.measure_files("missing.png")
    ... except cidflow.CidflowError as error:
    ...     print(error)
    missing.png: no such file
    """


class InputError(CidflowError, ValueError):
    """An array, file, sweep, store or option that cannot be used.

    Nothing was changed, so it is safe to correct the input and try again. This class is also a
    `ValueError`.

    See Also
    --------
    CidflowError : The base class of cidflow's errors.

    Examples
    --------
    >>> import cidflow
    >>> try:
    ...     cidflow.measure_files("run.dump", binsize=2)
    ... except cidflow.InputError as error:
    ...     print(error)
    unknown key "binsize"; did you mean "bin_size"?
    """


class StoreUnreachableError(InputError):
    """A store that cannot be read or written at the moment. The fault may be temporary."""


class ScratchSpaceError(CidflowError):
    """A host's temporary folder is full or unusable. Neither the run nor the store is at fault.

    Parameters
    ----------
    folder : str or path-like
        The temporary folder.
    host : str, optional
        The host that has the folder. The default is this host.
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
    """Return a message that says that the name `found` is unknown.

    The message suggests the closest known name, if its similarity (from 0 to 1) reaches `cutoff`.
    Otherwise it lists all known names. `what` is the kind of thing that is named.

    >>> unknown_name_message("key", "sise", ["size", "z_max"])
    'unknown key "sise"; did you mean "size"?'
    """
    names = sorted(known)
    close = closest_name(found, names, cutoff)
    advice = f'did you mean "{close}"?' if close else f"choose from {', '.join(names)}"
    return f'unknown {what} "{found}"; {advice}'
