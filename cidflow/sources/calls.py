"""One call of the user's program."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import CidflowError
from cidflow.sources.base import Interrupted

_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_POLL_SECONDS = 0.25
_LOG_LINES, _LOG_BYTES = 20, 4000


@dataclass(frozen=True)
class Call:
    arguments: list[str]
    scratch: Path
    """A folder of its own, for the log and the working folder."""

    @property
    def folder(self) -> Path:
        return self.scratch / "run"

    def run(self, timeout: float | None, is_wanted: Callable[[], bool]) -> None:
        """Raises unless the program ends well. None of its processes is alive afterwards."""
        started, late = time.monotonic(), False
        # Programs that come with a package lie beside Python, which need not be on the path.
        path = os.pathsep.join(
            [os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)]
        )
        with (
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
            while supervisor.returncode is None and not late and is_wanted():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    supervisor.wait(_POLL_SECONDS)
                late = timeout is not None and time.monotonic() - started > timeout
            first, _, ending = supervisor.communicate()[0].decode().strip().partition(" ")
        if first.isdecimal() and not ending:  # The supervisor itself was killed.
            with contextlib.suppress(OSError):
                os.killpg(int(first), signal.SIGKILL)
        if first == "absent":
            raise self.failure(f"cannot be started: {ending}")
        if ending == "abandoned" and late:
            raise self.failure(f"was stopped after its timeout of {timeout:g} s")
        if ending in ("abandoned", "signalled", ""):
            raise Interrupted("the program was stopped from outside")
        if status := int(ending):
            how = f"with status {status}" if status > 0 else f"by signal {-status}"
            raise self.failure(f"ended {how}")

    def failure(self, what: str) -> CidflowError:
        """Its last line is the cause, as in a traceback."""
        with (self.scratch / "log").open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
            text = log.read().decode(errors="replace")
        lines = [
            "".join(c if c.isprintable() else " " for c in line).rstrip()
            for line in text.splitlines()[-_LOG_LINES:]
        ]
        tail = ["The end of its log:", *(f"  {line}" for line in lines)] if lines else []
        name, said = Path(self.arguments[0]).name, next(filter(None, reversed(lines)), "")
        summary = f"{name} {what}" + (f'; its last line was "{said.strip()}"' if said else "")
        return CidflowError("\n".join([f"The call: {shlex.join(self.arguments)}", *tail, summary]))
