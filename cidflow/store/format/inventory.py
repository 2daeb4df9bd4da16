"""Recognising the files that cidflow wrote among everything in a store's folders.

Any folder of a store may be a symbolic link to another disk, and its target may hold unrelated
files. So nothing in a store is deleted or packed merely because of the folder that it lies in.
An `Inventory` recognises each file by the name and the place that the store's format gives it.
"""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cidflow.core.filesystem import TEMPORARY_FILE, list_folder, read_json

CHECKPOINT_FILE = re.compile(r"[0-9a-f]{24}\.npz")
CHUNK_FILE = re.compile(r"c(\.[0-9]+)+")
STAGING_FOLDER = re.compile(r"\.(?P<target>form|[0-9]+)-[0-9a-f]{16}\.partial")
"""The name of a folder that is being filled, and will then be renamed to its target."""

# The entries of a segment's folder.
RECORD_FILE = "record.json"
RESTART_FOLDER = "restart"
STAGED_SNAPSHOT_FOLDER = "snapshot"

_NUMBER = r"-?[0-9.]+(e[+-]?[0-9]+)?"
RUN_FOLDER = re.compile(rf"{_NUMBER}_[0-9]+")
_FILM_FOLDER = re.compile(rf"film-{_NUMBER}")
_INPUT_FILE = re.compile(r"[0-9a-f]{24}")

_NameTest = Callable[[str], object]
"""A function that returns a true value for the names of the files or folders that it accepts."""
_Subfolders = dict[_NameTest, Callable[[Path], "Inventory"]]
"""Maps a test of a subfolder's name to the method that adds such a folder."""


@dataclass
class Inventory:
    """The files that cidflow wrote below some folders. Each ``add`` method returns the inventory.

    Folders that are links are followed. A file that is a link is listed, but never its target.
    """

    files: list[Path] = field(default_factory=list)
    """The files, in an order that is safe for deleting: a record follows the files it lists."""
    folders: list[Path] = field(default_factory=list)
    """The folders. Each follows the folders inside it."""
    unrelated: list[Path] = field(default_factory=list)
    """The files and folders beside them that cidflow did not write."""

    def delete(self) -> None:
        """Delete the files, and the folders that this empties. Links to folders stay."""
        for path in self.files:
            path.unlink(missing_ok=True)
        for folder in self.folders:
            with contextlib.suppress(OSError):  # It is a link, or it holds unrelated files.
                folder.rmdir()

    def add_model(self, root: Path, label: str) -> "Inventory":
        """Add all the files of a model. Those that refer to snapshots precede the snapshots."""
        self.add_checkpoints(root / "checkpoints" / label)
        self.add_source(root / "sources" / label)
        return self.add_snapshots(root / "snapshots" / label)

    def add_checkpoints(self, folder: Path) -> "Inventory":
        """Add the checkpoints of all the runs of a model."""
        return self._add_folder(folder, subfolders={RUN_FOLDER.fullmatch: self.add_run_checkpoints})

    def add_run_checkpoints(self, folder: Path) -> "Inventory":
        """Add the checkpoints of one run, or those of a film that is being taken."""
        return self._add_folder(
            folder,
            files=CHECKPOINT_FILE.fullmatch,
            subfolders={_FILM_FOLDER.fullmatch: self.add_run_checkpoints},
        )

    def add_snapshots(self, folder: Path) -> "Inventory":
        """Add the Zarr group of a model's snapshots."""
        metadata = read_json(folder / "zarr.json") if folder.is_dir() else None
        is_foreign = isinstance(metadata, dict) and "kind" not in metadata.get("attributes", ())
        return self._add_folder(
            folder,
            files=None if is_foreign else _named("zarr.json"),
            subfolders={str.isidentifier: self.add_array},
        )

    def add_array(self, folder: Path) -> "Inventory":
        """Add the chunks and the metadata of a Zarr array, unless another program wrote it."""
        if folder.is_dir() and not _is_cidflow_array(folder):
            self.unrelated.append(folder)
            return self
        return self._add_folder(
            folder, files=lambda name: name == "zarr.json" or CHUNK_FILE.fullmatch(name)
        )

    def add_source(self, folder: Path) -> "Inventory":
        """Add what a program or a tree of input files has left in the store."""
        return self._add_folder(
            folder,
            files=_named("files.json"),
            subfolders={
                _named("form"): self.add_segment,
                _named("inputs"): self._add_program_inputs,
                RUN_FOLDER.fullmatch: self.add_segments,
                STAGING_FOLDER.fullmatch: self.add_staging,
            },
        )

    def add_segments(self, folder: Path) -> "Inventory":
        """Add all the segments of one run of a program."""
        return self._add_folder(
            folder,
            subfolders={
                str.isdecimal: self.add_segment,
                STAGING_FOLDER.fullmatch: self.add_staging,
            },
        )

    def add_segment(self, folder: Path) -> "Inventory":
        """Add a folder with a record: a segment of a program's run, or the schema of its output."""
        return self._add_folder(
            folder,
            files=_named(RECORD_FILE),
            subfolders={
                _named(RESTART_FOLDER): self.add_restart,
                _named(STAGED_SNAPSHOT_FOLDER): self.add_staged_snapshot,
            },
        )

    def add_restart(self, folder: Path) -> "Inventory":
        """Add a segment's restart files, which may have any names: those that its record lists."""
        record = read_json(folder.parent / RECORD_FILE)
        if isinstance(record, dict):
            listed = record.get("restart", ())
            return self._add_tree(folder, lambda path: str(path.relative_to(folder)) in listed)
        # A copy of a running store may lack the record. Then the files are taken for cidflow's
        # only if no link leads to them.
        return self._add_tree(folder, lambda _: folder.resolve() == folder)

    def add_staged_snapshot(self, folder: Path) -> "Inventory":
        """Add the chunks that a segment holds until they are moved into their arrays."""
        return self._add_tree(folder, lambda path: CHUNK_FILE.fullmatch(path.name))

    def add_staging(self, folder: Path) -> "Inventory":
        """Add a staging folder, whose random name shows that all of it is cidflow's."""
        return self._add_tree(folder, lambda _: True)

    def _add_program_inputs(self, folder: Path) -> "Inventory":
        return self._add_folder(folder, files=_INPUT_FILE.fullmatch)

    def _add_folder(
        self, folder: Path, *, files: _NameTest | None = None, subfolders: _Subfolders | None = None
    ) -> "Inventory":
        """Add a folder with the `files` and `subfolders` that it may hold, and temporary files."""
        if not folder.is_dir():
            return self
        recognised_files = []
        for name in sorted(list_folder(folder)):
            path = folder / name
            adders = [add for accepts, add in (subfolders or {}).items() if accepts(name)]
            is_file_name = (files is not None and files(name)) or TEMPORARY_FILE.fullmatch(name)
            if adders and path.is_dir():
                adders[0](path)
            elif is_file_name and not path.is_dir():
                recognised_files.append(path)
            else:
                self.unrelated.append(path)
        self.files += recognised_files  # A record must follow the files in the subfolders.
        self.folders.append(folder)
        return self

    def _add_tree(self, top: Path, accepts: Callable[[Path], object]) -> "Inventory":
        """Add accepted files at any depth. cidflow makes no links in a tree, and follows none."""
        if top.is_symlink():
            self.unrelated.append(top)
            return self
        for folder, subfolders, names in os.walk(top, topdown=False):
            for name in sorted(names):
                path = Path(folder, name)
                if accepts(path) or TEMPORARY_FILE.fullmatch(name):
                    self.files.append(path)
                else:
                    self.unrelated.append(path)
            self.unrelated += links_among(Path(folder, name) for name in subfolders)
            self.folders.append(Path(folder))
        return self


def links_among(paths: Iterable[Path]) -> Iterator[Path]:
    """Yield those of the paths that are symbolic links."""
    return (path for path in paths if path.is_symlink())


def _named(expected: str) -> _NameTest:
    """Return a test that accepts exactly one name."""
    return lambda name: name == expected


def _is_cidflow_array(folder: Path) -> bool:
    """Return whether cidflow wrote this Zarr array: its chunks have flat keys and a checksum.

    Chunks whose metadata is lost or damaged count as cidflow's too.
    """
    metadata = read_json(folder / "zarr.json")
    if metadata is None:
        return True
    try:
        separator = metadata["chunk_key_encoding"]["configuration"]["separator"]
        return separator == "." and metadata["codecs"][-1]["name"] == "crc32c"
    except (KeyError, IndexError, TypeError):
        return False
