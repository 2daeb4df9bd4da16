"""The files in a call's working folder: those copied in before it, and those that it leaves."""

import contextlib
import glob
import stat
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import atomic_copy
from cidflow.sources.command.call import Call
from cidflow.sources.command.program import Program
from cidflow.sources.command.restart_files import BYTECODE_FOLDER, RestartRules, restart_patterns
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import BROKEN_RUN_ADVICE, Segment


class _StoredFile(NamedTuple):
    """A file in the store that is to be copied into a call's folder."""

    path: Path
    digest: str
    may_stay_executable: bool = False
    """Whether the copy keeps the stored file's permission to execute."""


class FileStamp(NamedTuple):
    """The metadata that shows whether a call has written to a file."""

    size: int
    modified_ns: int


def stored_input_path(source_folder: Path, digest: str) -> Path:
    """Return the path of the store's copy of the input file with this digest."""
    return source_folder / "inputs" / digest[:24]


def prepare_call_folder(
    folder: Path, program: Program, files: RunFiles, previous: Segment | None
) -> bool:
    """Create `folder`, and copy the inputs and the restart files of `previous` into it.

    Returns False if a file is gone because another task has advanced the run in the meantime.
    """
    program.check_unchanged()
    stored_files = {
        name: _StoredFile(stored_input_path(files.source_folder, digest), digest)
        for name, digest in program.inputs.items()
    }
    if previous is not None:
        stored_files |= _stored_restart_files(program, files, previous)

    folder.mkdir()
    for name, stored in stored_files.items():
        copy = folder / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        try:
            is_intact = atomic_copy(stored.path, copy, durable=False) == stored.digest
        except FileNotFoundError:
            if not folder.is_dir():  # What is missing is the temporary folder, not the file.
                raise
            is_intact = False
        if not is_intact:
            if files.segments.last() != previous:
                return False
            raise CidflowError(
                f"{stored.path} is missing or damaged, so this run cannot go on; "
                f"{BROKEN_RUN_ADVICE}"
            )
        # The stored file may be another user's, so its permissions decide as little as possible.
        stays_executable = stored.may_stay_executable and bool(copy.stat().st_mode & stat.S_IXUSR)
        _set_permissions(copy, executable=name in program.executable_inputs or stays_executable)
    return True


def find_restart_files(call: Call, patterns: Sequence[str], *, required: bool) -> dict[str, Path]:
    """Return the restart files that a call has left, by their names in its folder.

    A pattern is a name or a glob, and a folder stands for all the files in it. If the files are
    `required`, a pattern that matches nothing is an error.
    """
    restart_files = {}
    for pattern in patterns:
        is_literal = (call.folder / pattern).exists()
        matches = list(call.folder.glob(glob.escape(pattern) if is_literal else pattern))
        if required and not matches:
            raise call.failure(f"left no restart file {pattern}")
        for match in matches:
            paths = match.rglob("*") if match.is_dir() else [match]
            for path in paths:
                relative = path.relative_to(call.folder)
                if path.is_file() and BYTECODE_FOLDER not in relative.parts:
                    restart_files[str(relative)] = path
    return restart_files


def file_stamp(path: Path) -> list[FileStamp] | None:
    """Return the stamp of a file or of everything in a folder, or None if there is nothing."""
    if not path.exists():
        return None
    members = sorted(path.rglob("*")) if path.is_dir() else [path]
    statuses = [member.stat() for member in members]
    return [FileStamp(status.st_size, status.st_mtime_ns) for status in statuses] or None


def _stored_restart_files(
    program: Program, files: RunFiles, segment: Segment
) -> dict[str, _StoredFile]:
    """Return a segment's restart files by name. Raise a CidflowError if one is not safe to use."""
    values = program.placeholder_values(files, start=segment.stop, stop=segment.stop)
    rules = RestartRules(
        patterns=restart_patterns(program.restart, values),
        command=program.arguments,
        inputs=program.inputs,
        code_inputs=program.code_inputs,
    )
    stored_files = {}
    for stored_name, digest in segment.restart.items():
        normalized = PurePosixPath(stored_name)
        name = str(normalized)
        if program.inputs.get(name) == digest or BYTECODE_FOLDER in normalized.parts:
            continue
        reason = rules.rejection_reason(name)
        if reason is not None:
            raise CidflowError(
                f"the stored restart file {name} is not used, so this run cannot go on: {reason}"
            )
        stored_files[name] = _StoredFile(
            path=files.segments.restart_file(segment, stored_name),
            digest=digest,
            may_stay_executable=rules.names_exactly(name),
        )
    return stored_files


def _set_permissions(path: Path, *, executable: bool) -> None:
    """Let the owner read and write a file, and let nobody execute it unless it is `executable`."""
    mode = (stat.S_IMODE(path.stat().st_mode) & 0o666) | stat.S_IRUSR | stat.S_IWUSR
    if executable:
        mode |= stat.S_IXUSR
    with contextlib.suppress(PermissionError):  # Some file systems have no permissions.
        path.chmod(mode)
