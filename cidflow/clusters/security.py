"""Keys for the clusters that cidflow starts.

Whoever can connect to a Dask scheduler or worker can run code as its owner, and on a shared
machine anybody can connect to loopback. So every connection is mutual TLS, with a key made for
the one cluster.
"""

import contextlib
import os
from pathlib import Path

from distributed import Security

_KEY, _CERTIFICATE = "key.pem", "certificate.pem"


def make_keys(folder: Path) -> Security:
    """Write a new key and certificate into a private folder, readable by their owner alone."""
    fresh = Security.temporary()
    for name, text in ((_KEY, fresh.tls_client_key), (_CERTIFICATE, fresh.tls_client_cert)):
        descriptor = os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            file.write(text)
    return load_keys(folder)


def load_keys(folder: Path) -> Security:
    files = {"tls_ca_file": str(folder / _CERTIFICATE)}
    for role in ("client", "scheduler", "worker"):
        files[f"tls_{role}_key"] = str(folder / _KEY)
        files[f"tls_{role}_cert"] = str(folder / _CERTIFICATE)
    return Security(require_encryption=True, **files)


def worker_key_options(folder: Path) -> dict[str, str]:
    """The options that give the keys in `folder` to ``dask worker``."""
    key, certificate = str(folder / _KEY), str(folder / _CERTIFICATE)
    return {"--tls-ca-file": certificate, "--tls-cert": certificate, "--tls-key": key}


def remove_keys(folder: Path) -> None:
    for name in (_KEY, _CERTIFICATE):
        with contextlib.suppress(OSError):  # The next cluster clears away what is left.
            (folder / name).unlink()
