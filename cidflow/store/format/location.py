"""The location of a store: a folder, a pack (a zip file), or either of these at a URL.

Only a folder can be written, and it is represented by a `Path`. The others are read through
fsspec, and are represented by a `RemoteLocation`.
"""

import atexit
import contextlib
import dataclasses
import functools
import io
import os
import posixpath
import shutil
import struct
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from cidflow.core.errors import CidflowError, InputError
from cidflow.core.filesystem import refuse_url

StorePath = str | PathLike[str]
"""The path or the URL of a store, as a user gives it."""

_MEMBER_HEADER = struct.Struct("<4s22xHH")
"""The header of a zip file's member: a signature, and the lengths of the name and extra field."""
_MEMBER_SIGNATURE = b"PK\3\4"
_HEADER_ALLOWANCE_BYTES = 1024
"""Room for a member's header, name and extra field, so that one request usually fetches all."""

_archive_lock = threading.Lock()
"""Keeps several threads from fetching the index of a pack at the same time."""


@dataclass(frozen=True)
class RemoteLocation:
    """A file or folder in a pack or at a URL, with the part of `Path`'s interface that readers use.

    It holds nothing open, so it can be sent with a task. It cannot be listed, as HTTP cannot.
    """

    address: str
    """The path or the URL of the pack, or the URL of the store."""
    pack_stamp: str | None = None
    """For a pack, a value that changes if the file is replaced. It is None for anything else."""
    key: str = ""
    """The path within the store."""

    def __truediv__(self, name: str) -> "RemoteLocation":
        return dataclasses.replace(self, key=posixpath.join(self.key, name))

    def __str__(self) -> str:
        return f"{self.address}/{self.key}" if self.key else self.address

    @property
    def name(self) -> str:
        """The last component of the location."""
        return posixpath.basename(str(self))

    @property
    def is_in_pack(self) -> bool:
        """Whether the location is a pack, or lies in one."""
        return self.pack_stamp is not None

    def read_bytes(self) -> bytes:
        """Fetch the file. Raise FileNotFoundError if it does not exist."""
        with _translating_errors(self):
            if self.pack_stamp is None:
                file_system, path = _file_system(self.address)
                return file_system.cat_file(f"{path}/{self.key}" if self.key else path)
            with _archive_lock:
                archive = _open_archive(self.address, self.pack_stamp)
            return archive.read(self.key)


StoreLocation = Path | RemoteLocation


def store_root(path: StorePath) -> Path:
    """Return the folder of a store that is to be written. Raise InputError for a URL or a pack.

    The path is absolute, because workers and lazy Datasets may have other working folders.
    """
    if not isinstance(path, str | PathLike) or not str(path) or "://" in str(path):
        raise InputError(
            f"a store is a folder on a file system, got {path!r}; one at a URL can only be read"
        )
    refuse_url(path)
    root = Path(path).expanduser().resolve()
    if zipfile.is_zipfile(root):
        raise InputError(
            f"{root} is a pack, which can only be read; unpack it first, as in: "
            "python -m zipfile -e out.zip out.zarr"
        )
    return root


def locate_store(store: StorePath) -> StoreLocation:
    """Return the location of a store that is to be read.

    This does not check that the location holds a store. It may, for example, hold an export.
    """
    if not isinstance(store, str | PathLike) or not str(store):
        raise InputError(f"expected the path or the URL of a store, got {store!r}")
    address = os.fspath(store).removeprefix("file://")
    if "://" not in address:
        path = Path(address).expanduser().resolve()
        is_pack = zipfile.is_zipfile(path) or (path.suffix.lower() == ".zip" and path.is_file())
        return _pack_location(str(path)) if is_pack else path
    location = RemoteLocation(address.rstrip("/"))
    try:
        with _translating_errors(location):
            return _pack_location(location.address) if _url_holds_pack(location) else location
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{location}: no such store, or its server cannot be reached") from None


def writable(location: StoreLocation) -> Path:
    """Narrow the type of a location that the caller knows to be on a file system."""
    assert isinstance(location, Path)
    return location


def _pack_location(address: str) -> RemoteLocation:
    return RemoteLocation(address, pack_stamp=_file_stamp(address))


def _url_holds_pack(location: RemoteLocation) -> bool:
    """Decide by the name, or else by the content, as a data repository's URL may have no name."""
    if location.name.lower().partition("?")[0].endswith(".zip"):
        return True
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if "?" not in location.name and (location / "zarr.json").read_bytes():
            return False
    file_system, path = _file_system(location.address)
    with file_system.open(path, "rb", block_size=0) as file:
        return file.read(2) == b"PK"


def _file_system(address: str) -> tuple[Any, str]:
    """Return the fsspec file system of a path or a URL, and the path within that file system."""
    import fsspec

    if "://" not in address:  # fsspec would take "::" in a file's name for a chain of URLs.
        return fsspec.filesystem("file"), address
    try:
        return fsspec.core.url_to_fs(address)
    except (ImportError, ValueError) as error:
        raise InputError(f"{address}: {error}") from None


def _file_stamp(address: str) -> str:
    """Return a value that changes when the file is replaced."""
    file_system, path = _file_system(address)
    info = file_system.info(path)
    return repr([info.get(key) for key in ("size", "mtime", "ETag")])


@contextlib.contextmanager
def _translating_errors(location: RemoteLocation) -> Iterator[None]:
    """Turn the errors of fsspec's back ends, each of which has its own, into cidflow's errors."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, CidflowError):
        raise
    except zipfile.BadZipFile as error:
        raise InputError(
            f"{location} is cut short, damaged or has been replaced ({error})"
        ) from None
    except Exception as error:
        raise CidflowError(f"cannot read {location}: {error}") from None


@dataclass(frozen=True)
class _Archive:
    """A zip file whose members are fetched by byte ranges, so that threads can read in parallel."""

    address: str
    members: dict[str, zipfile.ZipInfo]
    """The index of the zip file, by path within the store."""

    def read(self, key: str) -> bytes:
        """Return the decompressed content of a member."""
        member = self.members.get(key)
        if member is None:
            raise FileNotFoundError(key)
        file_system, path = _file_system(self.address)
        start = member.header_offset
        data = file_system.cat_file(
            path, start, start + _HEADER_ALLOWANCE_BYTES + member.compress_size
        )
        signature, name_bytes, extra_bytes = _MEMBER_HEADER.unpack_from(
            data.ljust(_MEMBER_HEADER.size)
        )
        if signature != _MEMBER_SIGNATURE:
            raise zipfile.BadZipFile("a member is not where the index says")
        header_bytes = _MEMBER_HEADER.size + name_bytes + extra_bytes
        if header_bytes > _HEADER_ALLOWANCE_BYTES:
            data = file_system.cat_file(path, start, start + header_bytes + member.compress_size)
        with zipfile.ZipExtFile(io.BytesIO(data[header_bytes:]), "r", member) as file:
            return file.read()


@functools.lru_cache(maxsize=8)
def _open_archive(address: str, stamp: str) -> _Archive:
    """Read the index of a pack, provided that it is still the file that has this `stamp`."""
    if _file_stamp(address) != stamp:
        raise CidflowError(f"{address} has been replaced; open it again")
    source = address
    try:
        members = _list_members(source)
    except ValueError:  # The server cannot send a part of a file.
        source = _download(address)
        members = _list_members(source)
    names = [member.filename for member in members]
    metadata_names = [name for name in names if posixpath.basename(name) == "zarr.json"]
    if not metadata_names:
        # A truncated pack may end in a checkpoint, which is a valid zip file too.
        raise InputError(f"{address} holds no store, or is cut short")
    # A store that somebody zipped by hand lies in a folder of the zip file.
    prefix = min(metadata_names, key=len).removesuffix("zarr.json")
    return _Archive(source, {member.filename.removeprefix(prefix): member for member in members})


def _download(address: str) -> str:
    """Copy a pack into a temporary folder that lasts until Python exits, and return its path."""
    folder = tempfile.mkdtemp(prefix="cidflow-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    file_system, path = _file_system(address)
    local_path = f"{folder}/pack.zip"
    file_system.get_file(path, local_path)
    return local_path


def _list_members(address: str) -> list[zipfile.ZipInfo]:
    file_system, path = _file_system(address)
    with file_system.open(path, "rb", cache_type="none") as file, zipfile.ZipFile(file) as archive:
        return archive.infolist()
