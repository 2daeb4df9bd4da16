"""Runs a program, and sees to it that none of its processes is left behind.

Usage: ``python supervisor.py FOLDER PROGRAM [ARGUMENT ...]``. Standard input is a pipe from the
worker, which closes when the task wants the program gone, and also however the worker dies. The
program's output goes to standard error, and how it ended to standard output.

This file is run as a script, and imports nothing of cidflow, so that it starts in milliseconds.
"""

import contextlib
import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys

_DEATH_SIGNAL, _SUBREAPER = 1, 36  # options of Linux's prctl


def main(folder: str, *command: str) -> None:
    signals, alarm = os.pipe()
    os.set_blocking(alarm, False)
    signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    _prctl(_SUBREAPER, 1)  # Even a process that detaches itself then falls to us.
    try:
        program = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            start_new_session=True,
            preexec_fn=lambda: _prctl(_DEATH_SIGNAL, signal.SIGKILL),
        )
    except OSError as error:
        print("absent", error.strerror)
        return
    print(program.pid, end=" ", flush=True)
    ending = None
    while ending is None:
        if 0 in select.select([0, signals], [], [])[0]:
            ending = "abandoned"
        elif set(os.read(signals, 4096)) != {signal.SIGCHLD}:
            ending = "signalled"
        elif program.poll() is not None:
            # A batch system signals all of a job's processes, and ours may come second.
            late = select.select([signals], [], [], 0.02)[0] and os.read(signals, 4096)
            ending = "signalled" if set(late) - {signal.SIGCHLD} else str(program.returncode)
    with contextlib.suppress(OSError):
        os.killpg(program.pid, signal.SIGKILL)
    _kill_children()
    try:
        os.write(1, f"{ending}\n".encode())
    except BrokenPipeError:  # The worker is dead, and cannot tidy up.
        shutil.rmtree(folder, ignore_errors=True)


def _kill_children() -> None:
    """Those of each child that dies become ours in turn."""
    while True:
        try:
            if os.waitpid(-1, os.WNOHANG)[0]:
                continue
        except ChildProcessError:
            return
        for child in _children():
            with contextlib.suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
        os.wait()


def _children() -> list[int]:
    found = []
    for entry in os.scandir("/proc") if sys.platform == "linux" else ():
        with contextlib.suppress(OSError, ValueError), open(f"{entry.path}/stat", "rb") as file:  # noqa: PTH123
            if int(file.read().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(entry.name))
    return found


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


if __name__ == "__main__":
    main(*sys.argv[1:])
