"""One call of the user's program."""

import contextlib
import errno
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import CidflowError, ScratchSpaceError
from cidflow.core.filesystem import DISK_FULL_ERRNOS
from cidflow.sources.base import RunInterruptedError

_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_POLL_SECONDS = 0.25
_LOG_LINES, _LOG_BYTES = 20, 4000
_PROBE_BYTES = 2**16  # A disk that cannot take this much more counts as full.
_AMPLE_BYTES = 2**30  # With this much free, a complaint in the log is about some other disk.


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for one call. It is deleted afterwards."""
    try:
        folder = tempfile.TemporaryDirectory(prefix="cidflow-", ignore_cleanup_errors=True)
    except OSError as error:
        raise ScratchSpaceError(tempfile.tempdir or os.environ.get("TMPDIR", "/tmp")) from error
    with folder as name:
        yield Path(name)


@dataclass(frozen=True)
class Call:
    arguments: list[str]
    scratch: Path
    """A folder of its own, for the log and the working folder."""

    @property
    def folder(self) -> Path:
        return self.scratch / "run"

    @contextlib.contextmanager
    def reporting_scratch_errors(self) -> Iterator[None]:
        """For steps that write only to the temporary folder, though they may read the store."""
        try:
            yield
        except OSError as error:
            if error.errno in DISK_FULL_ERRNOS or not self._has_room():
                raise ScratchSpaceError(self.scratch.parent) from error
            raise

    def run(self, timeout: float | None, is_wanted: Callable[[], bool]) -> None:
        """Raises unless the program ends well. None of its processes is alive afterwards.

        Many programs ignore a failed write. So if the disk was full at any moment, the files may
        be truncated whatever the program's status, and the call does not count.
        """
        started, late, has_room = time.monotonic(), False, self._has_room()
        if not has_room:
            raise ScratchSpaceError(self.scratch.parent)
        # Programs that come with a package lie beside Python, which need not be on the path.
        path = os.pathsep.join(
            [os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)]
        )
        with (
            self.reporting_scratch_errors(),
            (self.scratch / "log").open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-IS", _SUPERVISOR, self.scratch, *self.arguments],
                cwd=self.folder,
                env={"PYTHONUNBUFFERED": "1", **os.environ, "PATH": path, "PWD": str(self.folder)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            ) as supervisor,
        ):
            while supervisor.returncode is None and has_room and not late and is_wanted():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    supervisor.wait(_POLL_SECONDS)
                late = timeout is not None and time.monotonic() - started > timeout
                has_room = self._has_room()
            first, _, ending = supervisor.communicate()[0].decode().strip().partition(" ")
        if first.isdecimal() and not ending:  # The supervisor itself was killed.
            with contextlib.suppress(OSError):
                os.killpg(int(first), signal.SIGKILL)
        if not has_room or self._complains_of_space(self._end_of_log()):
            raise ScratchSpaceError(self.scratch.parent)
        if first == "absent":
            if ending == os.strerror(errno.EACCES) and self._forbids_programs():
                raise ScratchSpaceError(self.scratch.parent)
            raise self.failure(f"cannot be started: {ending}")
        if ending == "abandoned" and late:
            raise self.failure(f"was stopped after its timeout of {timeout:g} s")
        if ending in ("abandoned", "signalled", ""):
            raise RunInterruptedError("the program was stopped from outside")
        if status := int(ending):
            how = f"with status {status}" if status > 0 else f"by signal {-status}"
            raise self.failure(f"ended {how}")

    def failure(self, what: str) -> CidflowError:
        """The error to raise for this call. Its last line is the cause, as in a traceback."""
        if not self._has_room() or self._complains_of_space(what):
            return ScratchSpaceError(self.scratch.parent)
        text = self._end_of_log()
        lines = [
            "".join(c if c.isprintable() else " " for c in line).rstrip()
            for line in text.splitlines()[-_LOG_LINES:]
        ]
        tail = ["The end of its log:", *(f"  {line}" for line in lines)] if lines else []
        name, said = Path(self.arguments[0]).name, next(filter(None, reversed(lines)), "")
        summary = f"{name} {what}" + (f'; its last line was "{said.strip()}"' if said else "")
        return CidflowError("\n".join([f"The call: {shlex.join(self.arguments)}", *tail, summary]))

    def _end_of_log(self) -> str:
        with self.reporting_scratch_errors(), (self.scratch / "log").open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
            return log.read().decode(errors="replace")

    def _has_room(self) -> bool:
        """Tries to write, since the free space says nothing of quotas, inodes or a lost disk."""
        probe = self.scratch / "probe"
        try:
            probe.write_bytes(os.urandom(_PROBE_BYTES))  # A file system might compress zeros.
            probe.unlink()
        except OSError:
            return False
        return True

    def _complains_of_space(self, text: str) -> bool:
        """A program that fills the disk may delete its file, and leave only the error's text."""
        complains = any(os.strerror(number) in text for number in DISK_FULL_ERRNOS)
        return complains and shutil.disk_usage(self.scratch).free < _AMPLE_BYTES

    def _forbids_programs(self) -> bool:
        """Whether the program is in the call's folder, on a disk that is mounted noexec."""
        program = self.folder / self.arguments[0]
        is_inside = program.is_relative_to(self.folder) and program.is_file()
        return is_inside and bool(os.statvfs(self.scratch).f_flag & getattr(os, "ST_NOEXEC", 0))
