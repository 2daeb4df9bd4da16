"""The driver of one sweep: it holds the store from the sweep's start to its end."""

import contextlib
import numbers
import time
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Protocol

from cidflow.core.errors import CidflowError, InputError
from cidflow.engine.errors import RETRYABLE_ERRORS, SweepCancelledError, write_error
from cidflow.engine.journal import Journal
from cidflow.engine.schedule import Schedule
from cidflow.progress.tally import Progress
from cidflow.store import status_files
from cidflow.store.format.layout import source_folder
from cidflow.store.writer import LeaseLostError, StoreWriter
from cidflow.sweep.plan import Plan

SLICE_SECONDS = 60.0


class Course(Protocol):
    """A sweep in rounds, each of which depends on the results of those before."""

    def next_plan(self, store: StoreWriter, journal: Journal) -> Plan | None:
        """Once the last round is finished. It writes nothing."""

    def save(self, root: Path, spent: MutableMapping[tuple[str, float], float]) -> None:
        """Take over what a round has `spent`, and write what there is to note."""


class Driver:
    """Holds the store's lease from construction until `close`."""

    def __init__(
        self,
        plan: Plan,
        root: Path,
        slice_seconds: float = SLICE_SECONDS,
        course: Course | None = None,
    ) -> None:
        if not (isinstance(slice_seconds, numbers.Real) and slice_seconds > 0):
            raise InputError(f"slice_seconds must be above 0, got {slice_seconds!r}")
        self.root: Path = root
        self.cancelled_at: float | None = None
        self._closed: bool = False
        self._slice_seconds: float = slice_seconds
        self._course: Course | None = course
        self._next: Plan | None = None
        self._last_round: bool = course is None
        self.on_end: Callable[[], None] | None = None
        """Called when the sweep ends in a way that trying again later would not mend."""
        try:
            with contextlib.ExitStack() as stack:
                self._store: StoreWriter = StoreWriter(root, plan.request())
                stack.callback(self._store.lease.release)
                for part in plan.parts:
                    part.source.prepare(source_folder(root, part.label))
                self._journal: Journal = Journal(root)
                first = plan if course is None else Plan(plan.control)
                self.schedule: Schedule = Schedule(first, self._store, slice_seconds, self._journal)
                self.go_on()
                if not self.schedule.finished:
                    status_files.OUTCOMES.write(root, [])
                # It stands until the sweep finishes, so it is there even after a kill.
                status_files.STOP.write(
                    root, None if self.schedule.finished else status_files.INTERRUPTED
                )
                stack.pop_all()
        except OSError as error:
            raise write_error(root, error) from None

    @property
    def lease(self) -> Path:
        return self._store.lease.path

    def save(self, progress: Progress) -> None:
        """Write the results so far, and tell `cidflow status` how things stand."""
        self.schedule.save()
        self.go_on()
        status_files.write_live(self.root, self.lease, vars(progress))
        if status_files.cancel_requested(self.lease):
            self.cancel()

    def go_on(self) -> None:
        """If this round is finished, begin the next that has work. After an OSError, call again."""
        if self._course is None:
            return
        while self.schedule.finished and not self._last_round:
            self._course.save(self.root, self.schedule.spent)
            self.schedule.close()
            self._next = self._next or self._course.next_plan(self._store, self._journal)
            if self._next is not None:
                self.schedule = Schedule(
                    self._next, self._store, self._slice_seconds, self._journal
                )
            self._next, self._last_round = None, self._next is None
        self._course.save(self.root, self.schedule.spent)

    def explain(self, error: OSError) -> CidflowError:
        if isinstance(error, FileNotFoundError) and not self._store.lease.held:
            return LeaseLostError(self.root)
        return write_error(self.root, error)

    def cancel(self) -> None:
        if self.cancelled_at is None:
            self.cancelled_at = time.monotonic()

    def end(self, error: CidflowError | None) -> None:
        """Close for good, leaving word of the `error` that stopped the sweep."""
        if error is not None and self._store.lease.held:
            failed = status_files.Stop("failed", str(error))
            with contextlib.suppress(OSError):
                status_files.STOP.write(
                    self.root,
                    status_files.CANCELLED if isinstance(error, SweepCancelledError) else failed,
                )
        self.close(None if isinstance(error, RETRYABLE_ERRORS) else self.on_end)

    def close(self, last_step: Callable[[], None] | None = None) -> None:
        """Save, take the `last_step` and release the store. Closing again does nothing."""
        if self._closed:
            return
        self._closed = True
        try:
            self.schedule.close()
            status_files.clear_live(self.lease)
            if self._course is not None:
                self._course.save(self.root, self.schedule.spent)
            if self.schedule.finished and self._last_round:
                status_files.STOP.write(self.root, None)
        except OSError as error:
            failure = self.explain(error)
            last_step = None if isinstance(failure, RETRYABLE_ERRORS) else last_step
            raise failure from None
        except LeaseLostError:
            last_step = None
            raise
        finally:
            if last_step is not None:
                last_step()
            self._store.release()
