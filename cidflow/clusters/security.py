"""TLS keys for the clusters that cidflow starts.

Whoever can connect to a Dask scheduler or worker can run code as its owner, and on a shared
machine anybody can connect to loopback. So every connection uses mutual TLS, with a key that is
made for the one cluster.
"""

import contextlib
import os
from pathlib import Path

from distributed import Security

_KEY_FILE = "key.pem"
_CERTIFICATE_FILE = "certificate.pem"


def make_keys(folder: Path) -> Security:
    """Write a new key and certificate to a private folder, and return the settings to use them."""
    generated = Security.temporary()
    _write_private_file(folder / _KEY_FILE, generated.tls_client_key)
    _write_private_file(folder / _CERTIFICATE_FILE, generated.tls_client_cert)
    return load_keys(folder)


def load_keys(folder: Path) -> Security:
    """Return Dask's security settings for the keys in `folder`, which every role shares."""
    files = {"tls_ca_file": str(folder / _CERTIFICATE_FILE)}
    for role in ("client", "scheduler", "worker"):
        files[f"tls_{role}_key"] = str(folder / _KEY_FILE)
        files[f"tls_{role}_cert"] = str(folder / _CERTIFICATE_FILE)
    return Security(require_encryption=True, **files)


def worker_key_options(folder: Path) -> list[str]:
    """Return the options that give the keys in `folder` to ``dask worker``."""
    key, certificate = folder / _KEY_FILE, folder / _CERTIFICATE_FILE
    return [f"--tls-ca-file={certificate}", f"--tls-cert={certificate}", f"--tls-key={key}"]


def remove_keys(folder: Path) -> None:
    """Delete the keys in `folder`. If that fails, the next cluster to start deletes them."""
    for name in (_KEY_FILE, _CERTIFICATE_FILE):
        with contextlib.suppress(OSError):
            (folder / name).unlink()


def _write_private_file(path: Path, text: str) -> None:
    """Create a file that only its owner can read, from the moment that it exists."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w") as file:
        file.write(text)
