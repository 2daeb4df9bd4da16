"""The driver of one sweep, which holds the store's lease and alone writes its results."""

import contextlib
import logging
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

logger = logging.getLogger(__name__)

SLICE_SECONDS = 60.0
"""The default for the longest time that a run goes without a checkpoint."""


class RoundPlanner(Protocol):
    """Plans a sweep in rounds, each of which depends on the results of those before."""

    def next_plan(self, store: StoreWriter, journal: Journal) -> Plan | None:
        """Return the plan of the next round, or None after the last. It writes nothing."""

    def save(self, root: Path, spent: MutableMapping[tuple[str, float], float]) -> None:
        """Collect the core-seconds that the round has `spent`, and write the planner's status."""


class Driver:
    """Runs a plan in a store. It holds the store's lease from construction until `close`.

    A dispatcher takes tasks from its `schedule`, and calls `save` from time to time. With a
    `planner`, the driver goes through several rounds, each with a schedule of its own.
    """

    schedule: Schedule

    def __init__(
        self,
        plan: Plan,
        root: Path,
        slice_seconds: float = SLICE_SECONDS,
        planner: RoundPlanner | None = None,
    ) -> None:
        if not (isinstance(slice_seconds, numbers.Real) and slice_seconds > 0):
            raise InputError(f"slice_seconds must be above 0, got {slice_seconds!r}")
        self.root: Path = root
        self.cancelled_at: float | None = None
        """When it was asked to stop, on the monotonic clock."""
        self.on_end: Callable[[], None] | None = None
        """Called when the sweep ends, unless trying again later might take it further."""
        self._slice_seconds: float = slice_seconds
        self._planner: RoundPlanner | None = planner
        self._next_plan: Plan | None = None
        self._is_last_round: bool = planner is None
        self._is_closed: bool = False
        try:
            with contextlib.ExitStack() as on_failure:
                self._store: StoreWriter = StoreWriter(root, plan.request())
                on_failure.callback(self._store.lease.release)
                self._journal: Journal = Journal(root)
                self._start(plan)
                on_failure.pop_all()
        except OSError as error:
            raise write_error(root, error) from None

    @property
    def lease(self) -> Path:
        """The file of its lease."""
        return self._store.lease.path

    def save(self, progress: Progress) -> None:
        """Write the results so far and the live progress, and look for a request to cancel."""
        self.schedule.save()
        self.advance_round()
        status_files.write_live(self.root, self.lease, vars(progress))
        if status_files.cancel_requested(self.lease):
            self.cancel()

    def advance_round(self) -> None:
        """If this round is finished, begin the next one that has work.

        After an OSError it may be called again, and no round is skipped.
        """
        if self._planner is None:
            return
        while self.schedule.finished and not self._is_last_round:
            self._planner.save(self.root, self.schedule.spent)
            self.schedule.close()
            if self._next_plan is None:
                self._next_plan = self._planner.next_plan(self._store, self._journal)
            if self._next_plan is None:
                self._is_last_round = True
            else:
                logger.info("%s: next round: %s", self.root, self._next_plan.notice)
                self.schedule = self._schedule_for(self._next_plan)
                self._next_plan = None
        self._planner.save(self.root, self.schedule.spent)

    def explain(self, error: OSError) -> CidflowError:
        """Translate a failure to write to the store into an error for the user."""
        if isinstance(error, FileNotFoundError) and not self._store.lease.held:
            return LeaseLostError(self.root)
        return write_error(self.root, error)

    def cancel(self) -> None:
        """Ask the dispatcher to stop this sweep."""
        if self.cancelled_at is None:
            self.cancelled_at = time.monotonic()

    def end(self, error: CidflowError | None) -> None:
        """Close the driver, and record in the store the `error` that stopped it, if any."""
        if error is not None and self._store.lease.held:
            if isinstance(error, SweepCancelledError):
                stop = status_files.CANCELLED
            else:
                stop = status_files.Stop("failed", str(error))
            with contextlib.suppress(OSError):
                status_files.STOP.write(self.root, stop)
        self.close(None if isinstance(error, RETRYABLE_ERRORS) else self.on_end)

    def close(self, before_release: Callable[[], None] | None = None) -> None:
        """Save everything and release the store. Closing it again does nothing.

        `before_release` is called while the lease is still held, unless saving fails in a way
        that a later attempt might not.
        """
        if self._is_closed:
            return
        self._is_closed = True
        try:
            self._save_finally()
        except (OSError, LeaseLostError) as error:
            failure = self.explain(error) if isinstance(error, OSError) else error
            if isinstance(failure, RETRYABLE_ERRORS):
                before_release = None
            raise failure from None
        finally:
            if before_release is not None:
                before_release()
            self._store.release()

    def _start(self, plan: Plan) -> None:
        for part in plan.parts:
            part.source.prepare(source_folder(self.root, part.label))
        # A planner starts from an empty round, and then plans all the others.
        self.schedule = self._schedule_for(plan if self._planner is None else Plan(plan.control))
        self.advance_round()
        logger.info("%s: %s", self.root, self.schedule.progress())
        if self.schedule.finished:
            status_files.STOP.write(self.root, None)
        else:
            status_files.OUTCOMES.write(self.root, [])
            # This stays until the sweep finishes, so it is there even after a kill.
            status_files.STOP.write(self.root, status_files.INTERRUPTED)

    def _schedule_for(self, plan: Plan) -> Schedule:
        return Schedule(plan, self._store, self._slice_seconds, self._journal)

    def _save_finally(self) -> None:
        self.schedule.close()
        status_files.clear_live(self.lease)
        if self._planner is not None:
            self._planner.save(self.root, self.schedule.spent)
        if self.schedule.finished and self._is_last_round:
            status_files.STOP.write(self.root, None)
