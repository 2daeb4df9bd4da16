"""What a driver has to say of its runs, to its caller and to whoever asks the store later."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path

from cidflow.store import status_files

_MOST_REMARKS = 50


class Journal:
    """Only `save` writes, so a store that fails for a moment loses none of it."""

    def __init__(self, root: Path) -> None:
        self.failures: list[status_files.Failure] = []
        self._root = root
        self._earlier = {
            (f.model, f.value, f.seed): dataclasses.replace(f, earlier=True)
            for f in status_files.FAILURES.read(root)
        }
        self._remarks: list[str] = []
        self._failures_saved, self._remarks_saved = False, True

    def begin(self) -> None:
        """There is work to do, so the last driver's remarks give way."""
        self._remarks_saved = False

    def retry(self, label: str, run: tuple[float, int] | None = None) -> None:
        """Forget that this run, or any of this model's, failed under an earlier driver."""
        for key in [(label, *run)] if run else [key for key in self._earlier if key[0] == label]:
            self._earlier.pop(key, None)
        self._failures_saved = False

    def fail(self, label: str, value: float, seed: int, why: str) -> None:
        self.failures.append(status_files.Failure(label, value, seed, why))
        self._failures_saved = False

    def remark(self, remarks: Iterable[str]) -> None:
        """Each is said once."""
        for remark in remarks:
            if remark not in self._remarks and len(self._remarks) < _MOST_REMARKS:
                self._remarks.append(remark)
                self._remarks_saved = False
                warnings.warn(remark, stacklevel=2)

    def save(self) -> None:
        if not self._failures_saved:
            status_files.FAILURES.write(self._root, [*self._earlier.values(), *self.failures])
        if not self._remarks_saved:
            status_files.WARNINGS.write(self._root, self._remarks)
        self._failures_saved = self._remarks_saved = True
