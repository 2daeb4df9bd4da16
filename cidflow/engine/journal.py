"""The failures and warnings of a driver, for its caller and for ``cidflow status``."""

import dataclasses
import logging
import warnings
from collections.abc import Iterable
from pathlib import Path

from cidflow.store import status_files

logger = logging.getLogger(__name__)

_MAX_WARNINGS = 50


class Journal:
    """Collects failures and warnings. Only `save` writes, so a brief outage loses none of them."""

    def __init__(self, root: Path) -> None:
        self.failures: list[status_files.Failure] = []
        """The runs that this driver has given up."""
        self._root = root
        self._earlier_failures = {
            (failure.model, failure.value, failure.seed): dataclasses.replace(failure, earlier=True)
            for failure in status_files.FAILURES.read(root)
        }
        self._warnings: list[str] = []
        self._failures_saved = False
        self._warnings_saved = True

    def begin(self) -> None:
        """Note that there is work to do, so that the last driver's warnings are replaced."""
        self._warnings_saved = False

    def retry(self, label: str, run: tuple[float, int] | None = None) -> None:
        """Forget an earlier driver's failure of one run, or of all the runs of a model."""
        if run is None:
            keys = [key for key in self._earlier_failures if key[0] == label]
        else:
            keys = [(label, *run)]
        for key in keys:
            self._earlier_failures.pop(key, None)
        self._failures_saved = False

    def fail(self, label: str, value: float, seed: int, reason: str) -> None:
        """Record that a run has been given up."""
        logger.info("run %s %g seed=%d has failed", label, value, seed)
        self.failures.append(status_files.Failure(label, value, seed, reason))
        self._failures_saved = False

    def warn(self, messages: Iterable[str]) -> None:
        """Issue and record each of these warnings, unless it has been issued before."""
        for message in messages:
            if message not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
                self._warnings.append(message)
                self._warnings_saved = False
                warnings.warn(message, stacklevel=2)

    def save(self) -> None:
        """Write whatever has changed to the store's status files."""
        if not self._failures_saved:
            failures = [*self._earlier_failures.values(), *self.failures]
            status_files.FAILURES.write(self._root, failures)
        if not self._warnings_saved:
            status_files.WARNINGS.write(self._root, self._warnings)
        self._failures_saved = self._warnings_saved = True
