"""The user's private folder: keys, job logs and the service's queue."""

import os
from pathlib import Path

from cidflow.core.errors import InputError


def home_folder(*parts: str) -> Path:
    """A place in ``$CIDFLOW_HOME`` or ``~/.cidflow``, which may not exist."""
    return Path(os.environ.get("CIDFLOW_HOME") or "~/.cidflow", *parts).expanduser().absolute()


def private_folder(*parts: str) -> Path:
    """Such a place, created. Whoever could write in it could run code as its owner."""
    for depth in range(len(parts) + 1):
        folder = home_folder(*parts[:depth])
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot create {folder}: {error.strerror}; set CIDFLOW_HOME to another folder"
            ) from None
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & (0o077 if depth else 0o022):
            raise InputError(
                f"{folder} is open to other users; run `chmod 700` on it, or set CIDFLOW_HOME"
            )
    return folder
