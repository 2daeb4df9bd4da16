"""The version number, and an identifier of the exact code that this process runs."""

import hashlib
import os
from pathlib import Path

__version__ = "0.3.0"

# Listing the suffixes keeps caches and editors' backup files out of the digest.
_PACKAGE_SUFFIXES = (".py", ".typed", ".csv", ".toml", ".html", ".css", ".js")


def code_identifier() -> str:
    """Return the version and a digest of the package's files, such as ``0.3.0+5f0c2a9e41b7d386``.

    A wheel and the checkout that it was built from have the same identifier. The files are read
    once, when cidflow is first imported, so later edits do not change a running process's answer.
    """
    return _IDENTIFIER


def _package_digest(package: Path) -> str:
    """Hash the relative path and the contents of every source and data file in `package`."""
    files = {}
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = [name for name in subfolders if not name.startswith((".", "__pycache__"))]
        for name in names:
            if name.endswith(_PACKAGE_SUFFIXES) and not name.startswith("."):
                path = Path(folder, name)
                files[path.relative_to(package).as_posix()] = path
    digest = hashlib.sha256()
    for name, path in sorted(files.items()):
        try:
            contents = path.read_bytes()
        except FileNotFoundError:  # It is a broken link, or it was deleted after the listing.
            continue
        contents = contents.replace(b"\r\n", b"\n")  # Git may convert line endings on checkout.
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(contents).digest())
    return digest.hexdigest()[:16]


_IDENTIFIER = f"{__version__}+{_package_digest(Path(__file__).parents[1])}"
