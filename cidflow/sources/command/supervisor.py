"""A script that runs a program and ensures that none of the program's processes is left behind.

Usage: ``python supervisor.py SCRATCH_FOLDER PROGRAM [ARGUMENT ...]``.

- Standard input is a pipe from the worker. It closes when the task wants the program stopped, and
  also if the worker dies in any way.
- Standard error receives all the output of the program.
- Standard output receives one line for the worker. That is ``NOT_STARTED`` and the reason, or else
  the program's process id and then its return code, ``ABANDONED`` or ``SIGNALLED``.

The script imports nothing from cidflow, so that it starts in milliseconds.
"""

import contextlib
import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys

NOT_STARTED = "absent"
"""The program could not be executed."""
ABANDONED = "abandoned"
"""The worker closed the pipe before the program ended."""
SIGNALLED = "signalled"
"""The supervisor was told to terminate, for example by a batch system."""

# Options of Linux's prctl(2).
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36

_STDIN = 0
_STDOUT = 1

_LATE_SIGNAL_SECONDS = 0.02
"""How long to wait for a signal after the program has ended.

A batch system signals all the processes of a job, and may reach the program before the supervisor.
"""


def main(scratch_folder: str, *command: str) -> None:
    """Run the command to its end, kill whatever it has left running, and report the outcome."""
    signal_pipe = _open_signal_pipe()
    # Orphaned descendants, even those that detach themselves, become children of this process.
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        program = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            start_new_session=True,
            preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
        )
    except OSError as error:
        print(NOT_STARTED, error.strerror)
        return
    print(program.pid, end=" ", flush=True)

    outcome = _wait_for_outcome(program, signal_pipe)
    with contextlib.suppress(OSError):
        os.killpg(program.pid, signal.SIGKILL)
    _kill_descendants()
    try:
        os.write(_STDOUT, f"{outcome}\n".encode())
    except BrokenPipeError:  # The worker is dead, and cannot delete the folder itself.
        shutil.rmtree(scratch_folder, ignore_errors=True)


def _open_signal_pipe() -> int:
    """Catch signals, and return a file descriptor from which their numbers can be read."""
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)
    signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    return read_end


def _wait_for_outcome(program: subprocess.Popen[bytes], signal_pipe: int) -> str:
    """Wait until the program ends or must be stopped, and return the word that says which."""
    while True:
        readable, _, _ = select.select([_STDIN, signal_pipe], [], [])
        if _STDIN in readable:
            return ABANDONED
        if _received_termination(signal_pipe):
            return SIGNALLED
        if program.poll() is not None:
            readable, _, _ = select.select([signal_pipe], [], [], _LATE_SIGNAL_SECONDS)
            if readable and _received_termination(signal_pipe):
                return SIGNALLED
            return str(program.returncode)


def _received_termination(signal_pipe: int) -> bool:
    """Read the pending signals, and return whether any of them is not SIGCHLD."""
    return any(number != signal.SIGCHLD for number in os.read(signal_pipe, 4096))


def _kill_descendants() -> None:
    """Kill and reap children until none is left. A dead child's children become ours in turn."""
    while True:
        try:
            reaped_pid, _ = os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            return
        if reaped_pid:
            continue
        for child in _child_pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
        os.wait()


def _child_pids() -> list[int]:
    """Return the process ids of this process's children. They can be found only on Linux."""
    children = []
    if sys.platform == "linux":
        for entry in os.scandir("/proc"):
            with contextlib.suppress(OSError, ValueError), open(f"{entry.path}/stat", "rb") as file:  # noqa: PTH123
                # The line is "pid (name) state parent ...", where the name may contain anything.
                fields_after_name = file.read().rpartition(b")")[2].split()
                if int(fields_after_name[1]) == os.getpid():
                    children.append(int(entry.name))
    return children


def _prctl(option: int, value: int) -> None:
    """Set an option of this process on Linux, and do nothing on other systems."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


if __name__ == "__main__":
    main(*sys.argv[1:])
