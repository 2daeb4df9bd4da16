"""The driver of one sweep: it holds the store from the sweep's start to its end."""

import contextlib
import numbers
import time
from collections.abc import Callable
from pathlib import Path

from cidflow.core.errors import CidflowError, InputError
from cidflow.engine.endings import PASSING, Cancelled, write_error
from cidflow.engine.schedule import Schedule
from cidflow.progress.tally import Progress
from cidflow.store import notes
from cidflow.store.layout import source_folder
from cidflow.store.writer import StoreGone, StoreWriter
from cidflow.sweep.plan import Plan

SLICE_SECONDS = 60.0


class Driver:
    """Holds the store's lease from construction until `close`."""

    def __init__(self, plan: Plan, root: Path, slice_seconds: float = SLICE_SECONDS) -> None:
        if not (isinstance(slice_seconds, numbers.Real) and slice_seconds > 0):
            raise InputError(f"slice_seconds must be above 0, got {slice_seconds!r}")
        self.root: Path = root
        self.cancelled_at: float | None = None
        self._closed: bool = False
        self.on_end: Callable[[], None] | None = None
        """Called when the sweep ends in a way that trying again later would not mend."""
        try:
            with contextlib.ExitStack() as stack:
                self._store: StoreWriter = StoreWriter(root, plan.request())
                stack.callback(self._store.lease.release)
                for part in plan.parts:
                    part.source.prepare(source_folder(root, part.label))
                self.schedule: Schedule = Schedule(plan, self._store, slice_seconds)
                # It stands until the sweep finishes, so it is there even after a kill.
                notes.write_stop(root, None if self.schedule.finished else notes.INTERRUPTED)
                stack.pop_all()
        except OSError as error:
            raise write_error(root, error) from None

    @property
    def lease(self) -> Path:
        return self._store.lease.path

    def save(self, progress: Progress) -> None:
        """Write the results so far, and tell `cidflow status` how things stand."""
        self.schedule.save()
        notes.write_live(self.root, self.lease, vars(progress))
        if notes.cancel_requested(self.lease):
            self.cancel()

    def explain(self, error: OSError) -> CidflowError:
        if isinstance(error, FileNotFoundError) and not self._store.lease.held:
            return StoreGone(self.root)
        return write_error(self.root, error)

    def cancel(self) -> None:
        if self.cancelled_at is None:
            self.cancelled_at = time.monotonic()

    def end(self, error: CidflowError | None) -> None:
        """Close for good, leaving word of the `error` that stopped the sweep."""
        if error is not None and self._store.lease.held:
            failed = notes.Stop("failed", str(error))
            with contextlib.suppress(OSError):
                notes.write_stop(
                    self.root, notes.CANCELLED if isinstance(error, Cancelled) else failed
                )
        self.close(None if isinstance(error, PASSING) else self.on_end)

    def close(self, last_step: Callable[[], None] | None = None) -> None:
        """Save, take the `last_step` and release the store. Closing again does nothing."""
        if self._closed:
            return
        self._closed = True
        try:
            self.schedule.close()
            notes.clear_live(self.lease)
            if self.schedule.finished:
                notes.write_stop(self.root, None)
        except OSError as error:
            failure = self.explain(error)
            last_step = None if isinstance(failure, PASSING) else last_step
            raise failure from None
        except StoreGone:
            last_step = None
            raise
        finally:
            if last_step is not None:
                last_step()
            self._store.release()
