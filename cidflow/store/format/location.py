"""Where a store lies: in a folder, which alone can be written, or in a pack, or at a URL."""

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

_HEADER = struct.Struct("<4s22xHH")  # of a member of a zip file: the lengths of its name and extras
_USUAL_HEADER_BYTES = 1024
_indexing = threading.Lock()


@dataclass(frozen=True)
class RemoteLocation:
    """A file or folder in a pack or at a URL, with as much of `Path` as a reader needs.

    It holds nothing open, so it can travel with a task. It cannot be listed, as HTTP cannot.
    """

    address: str
    stamp: str | None = None
    """For a pack, what tells this one from a later one at the same address."""
    key: str = ""

    def __truediv__(self, name: str) -> "RemoteLocation":
        return dataclasses.replace(self, key=posixpath.join(self.key, name))

    def __str__(self) -> str:
        return f"{self.address}/{self.key}" if self.key else self.address

    @property
    def name(self) -> str:
        return posixpath.basename(str(self))

    def read_bytes(self) -> bytes:
        with _fetching(self):
            if self.stamp is None:
                system, path = _file_system(self.address)
                return system.cat_file(f"{path}/{self.key}" if self.key else path)
            with _indexing:
                archive = _archive(self.address, self.stamp)
            return archive.read(self.key)


StoreLocation = Path | RemoteLocation


def store_root(path: StorePath) -> Path:
    """A store to write to. Absolute, as workers and lazy Datasets have other working folders."""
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
    """A store to read, or else the file or folder that is there in its stead."""
    if not isinstance(store, str | PathLike) or not str(store):
        raise InputError(f"expected the path or the URL of a store, got {store!r}")
    address = os.fspath(store).removeprefix("file://")
    if "://" not in address:
        path = Path(address).expanduser().resolve()
        is_pack = zipfile.is_zipfile(path) or (path.suffix.lower() == ".zip" and path.is_file())
        return RemoteLocation(str(path), _stamp(str(path))) if is_pack else path
    place = RemoteLocation(address.rstrip("/"))
    try:
        with _fetching(place):
            return (
                RemoteLocation(place.address, _stamp(place.address)) if _is_pack(place) else place
            )
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{place}: no such store, or its server cannot be reached") from None


def writable(place: StoreLocation) -> Path:
    assert isinstance(place, Path)
    return place


def _is_pack(place: RemoteLocation) -> bool:
    """An archive's address for a file need not end in the file's name."""
    if place.name.lower().partition("?")[0].endswith(".zip"):
        return True
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if "?" not in place.name and (place / "zarr.json").read_bytes():
            return False
    system, name = _file_system(place.address)
    with system.open(name, "rb", block_size=0) as file:
        return file.read(2) == b"PK"


def _file_system(address: str) -> tuple[Any, str]:
    import fsspec

    if "://" not in address:  # fsspec would read "::" in a name as a chain.
        return fsspec.filesystem("file"), address
    try:
        return fsspec.core.url_to_fs(address)
    except (ImportError, ValueError) as error:
        raise InputError(f"{address}: {error}") from None


def _stamp(address: str) -> str:
    system, path = _file_system(address)
    facts = system.info(path)
    return repr([facts.get(key) for key in ("size", "mtime", "ETag")])


@contextlib.contextmanager
def _fetching(place: RemoteLocation) -> Iterator[None]:
    """Each of fsspec's back ends has errors of its own."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, CidflowError):
        raise
    except zipfile.BadZipFile as error:
        raise InputError(f"{place} is cut short, damaged or has been replaced ({error})") from None
    except Exception as error:
        raise CidflowError(f"cannot read {place}: {error}") from None


@dataclass(frozen=True)
class _Archive:
    """A zip file whose members are fetched by their ranges, so threads need not take turns."""

    address: str
    members: dict[str, zipfile.ZipInfo]

    def read(self, key: str) -> bytes:
        if (member := self.members.get(key)) is None:
            raise FileNotFoundError(key)
        (system, path), start = _file_system(self.address), member.header_offset
        data = system.cat_file(path, start, start + _USUAL_HEADER_BYTES + member.compress_size)
        mark, *lengths = _HEADER.unpack_from(data.ljust(_HEADER.size))
        if mark != b"PK\3\4":
            raise zipfile.BadZipFile("a member is not where the index says")
        if (skip := _HEADER.size + sum(lengths)) > _USUAL_HEADER_BYTES:
            data = system.cat_file(path, start, start + skip + member.compress_size)
        with zipfile.ZipExtFile(io.BytesIO(data[skip:]), "r", member) as file:
            return file.read()


@functools.lru_cache(maxsize=8)
def _archive(address: str, stamp: str) -> _Archive:
    if _stamp(address) != stamp:
        raise CidflowError(f"{address} has been replaced; open it again")
    try:
        members = _members(source := address)
    except ValueError:  # The server cannot send a part of a file.
        folder = tempfile.mkdtemp(prefix="cidflow-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        system, path = _file_system(address)
        system.get_file(path, source := f"{folder}/pack.zip")
        members = _members(source)
    # A store that somebody zipped by hand lies in a folder.
    manifests = (m.filename for m in members if posixpath.basename(m.filename) == "zarr.json")
    if (first := min(manifests, key=len, default=None)) is None:
        # What is left of a pack may end in a checkpoint, which is a zip file too.
        raise InputError(f"{address} holds no store, or is cut short")
    top = first.removesuffix("zarr.json")
    return _Archive(source, {m.filename.removeprefix(top): m for m in members})


def _members(address: str) -> list[zipfile.ZipInfo]:
    system, path = _file_system(address)
    with system.open(path, "rb", cache_type="none") as file, zipfile.ZipFile(file) as archive:
        return archive.infolist()
