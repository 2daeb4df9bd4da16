"""Models that get their workers into trouble."""

import ctypes
import errno
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.user_models import Sleeper, Walkers


class GilHolder(Walkers):
    """The first worker to find the file `trigger` writes its pid beside it, and keeps the GIL."""

    trigger: str = ""

    def cycle(self, state, rng):
        trigger = Path(self.trigger)
        if "distributed.worker" in sys.modules and trigger.exists():  # not in the model's trial
            trigger.write_text(str(os.getpid()))
            trigger.rename(trigger.with_name("pid"))
            ctypes.PyDLL(None).sleep(200)  # Calls through PyDLL do not release the GIL.
        super().cycle(state, rng)


class Forker(Walkers):
    """Starts a child process with a target that cannot be pickled, as only forking allows."""

    def cycle(self, state, rng):
        child = multiprocessing.Process(target=lambda: None)
        child.start()
        child.join()
        super().cycle(state, rng)


class Spooler(Sleeper):
    """Writes 800 kB to a temporary file in each cycle, in the way that `style` names."""

    style: str = "write"

    def cycle(self, state, rng):
        with tempfile.TemporaryDirectory() as folder:
            path, values = Path(folder, "spool.npy"), np.zeros(100_000)
            try:
                if self.style == "numpy":
                    np.save(path, values)
                else:
                    path.write_bytes(values.tobytes())
            except OSError as error:
                if self.style == "wrapped":
                    raise RuntimeError("could not spool") from error
                if self.style == "quota":
                    raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT), str(path)) from None
                raise
        super().cycle(state, rng)
