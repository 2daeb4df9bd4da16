"""Reading the log that workers leave, to explain why they failed."""

import os
import re
from pathlib import Path

from cidflow.clusters.scratch import NO_SPACE_ERRNOS

_EXCERPT_LINES = 20

# What batch systems and the kernel write when they kill a process for its memory use.
_OUT_OF_MEMORY = re.compile(r"exceeded \w* ?memory limit|oom[-_ ]kill|out.of.memory", re.IGNORECASE)


class WorkerLog:
    """The log of a batch job, an ``srun`` step or the local workers, read once on construction."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: list[str] | None
        try:
            self._lines = path.read_text(errors="replace").splitlines()
        except OSError:
            self._lines = None

    def excerpt(self) -> str:
        """Return the last lines for an error message, with advice if the host ran out of space."""
        if self._lines is None:
            return self.reference()
        text = "\n".join([f"The end of its log, {self._path}:", *self._lines[-_EXCERPT_LINES:]])
        # The log is all that a worker leaves if there is no room for Dask's own temporary folder.
        symptoms = [*map(os.strerror, NO_SPACE_ERRNOS), "No usable temporary directory"]
        space_errors = [
            line for line in self._lines if any(symptom in line for symptom in symptoms)
        ]
        if space_errors:
            text += (
                f"\nThat host ran out of space ({space_errors[-1].strip()}). "
                "Make room there, or set TMPDIR to a folder that has room."
            )
        return text

    def reference(self) -> str:
        """Return one line that says where the log is, or that it is missing."""
        if self._lines is None:
            return (
                f"There is no log at {self._path}. Can the node see that folder? "
                "CIDFLOW_HOME moves it."
            )
        return f"See {self._path}"

    def reports_out_of_memory(self) -> bool:
        """Return whether the last lines say that a process was killed for its memory use."""
        last_lines = (self._lines or [])[-_EXCERPT_LINES:]
        return _OUT_OF_MEMORY.search("\n".join(last_lines)) is not None
