"""One call of the user's program: running it under the supervisor, and describing its failure.

A full temporary disk is the fault of the machine and not of the program. It is therefore told apart
from other failures, and raised as a `ScratchSpaceError`.
"""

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
from typing import NamedTuple

from cidflow.core.errors import CidflowError, ScratchSpaceError
from cidflow.core.filesystem import DISK_FULL_ERRNOS
from cidflow.sources.base import RunInterruptedError
from cidflow.sources.command.supervisor import ABANDONED, NOT_STARTED, SIGNALLED

_SUPERVISOR_SCRIPT = Path(__file__).with_name("supervisor.py")

_POLL_SECONDS = 0.25
"""The interval at which the timeout, the driver and the disk are checked during a call."""

# An error message quotes no more than this from the end of the log.
_MAX_LOG_LINES = 20
_MAX_LOG_BYTES = 4000

_TEST_WRITE_BYTES = 2**16
"""A disk that cannot take this many more bytes counts as full."""

_AMPLE_FREE_BYTES = 2**30
"""With this many bytes free, a log's complaint about a full disk concerns some other disk."""


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Create a temporary folder for one call, and delete it afterwards."""
    try:
        folder = tempfile.TemporaryDirectory(prefix="cidflow-", ignore_cleanup_errors=True)
    except OSError as error:
        raise ScratchSpaceError(tempfile.tempdir or os.environ.get("TMPDIR", "/tmp")) from error
    with folder as name:
        yield Path(name)


class _Supervision(NamedTuple):
    """What was observed while the supervisor ran."""

    report: str
    """The line that the supervisor printed, as `supervisor` describes it."""
    timed_out: bool
    disk_was_full: bool


@dataclass(frozen=True)
class Call:
    """One call of the user's program."""

    arguments: list[str]
    """The command, with its placeholders filled in."""
    scratch: Path
    """The call's own temporary folder, which holds its log and its working folder."""

    @property
    def folder(self) -> Path:
        """The folder in which the program runs."""
        return self.scratch / "run"

    @contextlib.contextmanager
    def reporting_scratch_errors(self) -> Iterator[None]:
        """Turn an OSError into a ScratchSpaceError if the temporary disk is full.

        The enclosed code may read the store, but must write only to the temporary folder.
        """
        try:
            yield
        except OSError as error:
            if error.errno in DISK_FULL_ERRNOS or not self._has_room():
                raise self._scratch_error() from error
            raise

    def run(self, timeout: float | None, is_wanted: Callable[[], bool]) -> None:
        """Run the program, and raise unless it succeeds. None of its processes survives.

        The program is stopped after `timeout` seconds, or once `is_wanted` returns False.

        Many programs ignore a failed write. So if the disk was full at any moment, the files may
        be truncated whatever the program's status, and the call does not count.
        """
        supervision = self._supervise(timeout, is_wanted)
        first_word, _, outcome = supervision.report.partition(" ")
        if first_word.isdecimal() and not outcome:
            # The supervisor itself was killed after it had printed the program's process id.
            with contextlib.suppress(OSError):
                os.killpg(int(first_word), signal.SIGKILL)

        if supervision.disk_was_full or self._blames_full_disk(self._log_tail()):
            raise self._scratch_error()
        if first_word == NOT_STARTED:
            if outcome == os.strerror(errno.EACCES) and self._is_on_noexec_mount():
                raise self._scratch_error()
            raise self.failure(f"cannot be started: {outcome}")
        if outcome == ABANDONED and supervision.timed_out:
            raise self.failure(f"was stopped after its timeout of {timeout:g} s")
        if outcome in (ABANDONED, SIGNALLED, ""):
            raise RunInterruptedError("the program was stopped from outside")
        return_code = int(outcome)
        if return_code > 0:
            raise self.failure(f"ended with status {return_code}")
        if return_code < 0:
            raise self.failure(f"ended by signal {-return_code}")

    def failure(self, problem: str) -> CidflowError:
        """Return the error to raise for this call, with its command and the end of its log.

        `problem` continues a sentence that begins with the program's name. That sentence is the
        last line of the message, as the cause is in a traceback.
        """
        if not self._has_room() or self._blames_full_disk(problem):
            return self._scratch_error()
        log_lines = [_printable(line) for line in self._log_tail().splitlines()[-_MAX_LOG_LINES:]]
        message = [f"The call: {shlex.join(self.arguments)}"]
        if log_lines:
            message.append("The end of its log:")
            message.extend(f"  {line}" for line in log_lines)
        summary = f"{Path(self.arguments[0]).name} {problem}"
        last_line = next((line for line in reversed(log_lines) if line), None)
        if last_line is not None:
            summary += f'; its last line was "{last_line.strip()}"'
        return CidflowError("\n".join([*message, summary]))

    @property
    def _log_path(self) -> Path:
        return self.scratch / "log"

    def _supervise(self, timeout: float | None, is_wanted: Callable[[], bool]) -> _Supervision:
        """Run the supervisor until the program has ended, or has been stopped."""
        started = time.monotonic()
        if not self._has_room():
            raise self._scratch_error()
        timed_out = disk_was_full = False
        with (
            self.reporting_scratch_errors(),
            self._log_path.open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-IS", _SUPERVISOR_SCRIPT, self.scratch, *self.arguments],
                cwd=self.folder,
                env=self._environment(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            ) as supervisor,
        ):
            while supervisor.returncode is None and is_wanted():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    supervisor.wait(_POLL_SECONDS)
                timed_out = timeout is not None and time.monotonic() - started > timeout
                disk_was_full = not self._has_room()
                if timed_out or disk_was_full:
                    break
            # This closes the supervisor's input, which stops the program if it is still running.
            report, _ = supervisor.communicate()
        return _Supervision(report.decode().strip(), timed_out, disk_was_full)

    def _environment(self) -> dict[str, str]:
        """Return the environment variables for the program."""
        # Programs that come with a package lie beside Python, which need not be on the PATH.
        python_folder = str(Path(sys.executable).parent)
        path = os.pathsep.join([os.environ.get("PATH", os.defpath), python_folder])
        return {"PYTHONUNBUFFERED": "1", **os.environ, "PATH": path, "PWD": str(self.folder)}

    def _log_tail(self) -> str:
        with self.reporting_scratch_errors(), self._log_path.open("rb") as log:
            size = log.seek(0, os.SEEK_END)
            log.seek(max(size - _MAX_LOG_BYTES, 0))
            return log.read().decode(errors="replace")

    def _scratch_error(self) -> ScratchSpaceError:
        return ScratchSpaceError(self.scratch.parent)

    def _has_room(self) -> bool:
        """Return whether a small file can be written to the temporary folder.

        The free space would not do, as it says nothing of quotas, inodes or a lost disk.
        """
        test_file = self.scratch / "probe"
        try:
            test_file.write_bytes(os.urandom(_TEST_WRITE_BYTES))  # Zeros might be compressed.
            test_file.unlink()
        except OSError:
            return False
        return True

    def _blames_full_disk(self, text: str) -> bool:
        """Return whether `text` has the system's message for a full disk, and may mean this disk.

        A program that fills the disk may delete its file again, and leave only that message.
        """
        mentions_full_disk = any(os.strerror(number) in text for number in DISK_FULL_ERRNOS)
        return mentions_full_disk and shutil.disk_usage(self.scratch).free < _AMPLE_FREE_BYTES

    def _is_on_noexec_mount(self) -> bool:
        """Return whether the program is in the call's folder, on a disk that is mounted noexec."""
        program = self.folder / self.arguments[0]
        is_inside = program.is_relative_to(self.folder) and program.is_file()
        return is_inside and bool(os.statvfs(self.scratch).f_flag & getattr(os, "ST_NOEXEC", 0))


def _printable(line: str) -> str:
    """Replace a line's control characters by spaces, and strip its end."""
    return "".join(character if character.isprintable() else " " for character in line).rstrip()
