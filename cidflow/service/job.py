"""`Job`: a handle on a sweep that another thread or process is driving.

A job knows only the path of the store, and learns everything else from files. This module also
finds the status of packs and exports, which have no job.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from cidflow.core.errors import CidflowError, StoreUnreachableError
from cidflow.core.signals import Stopped
from cidflow.progress.displays import make_display
from cidflow.progress.status import Status, export_status, failure_error, read_status
from cidflow.progress.tally import Tally
from cidflow.service.tickets import is_queued, service_is_running, ticket_path
from cidflow.store import status_files
from cidflow.store.format.location import StoreLocation, StorePath, store_root
from cidflow.store.format.manifest import Manifest

if TYPE_CHECKING:
    import xarray as xr

# How often a waiting job checks whether its sweep has ended.
_POLL_INTERVAL_SECONDS = 0.1
# How often it reads the whole status, to update a progress bar.
_DISPLAY_INTERVAL_SECONDS = 1.0
# How long a driver gets to respond to a request to cancel.
_CANCEL_TIMEOUT_SECONDS = 60
# How long to retry reading a store whose folder exists,
_UNREADABLE_STORE_SECONDS = 60.0
# and one whose folder does not, which has more likely been deleted.
_MISSING_STORE_SECONDS = 10.0

_Result = TypeVar("_Result")


class Job:
    """A handle on the sweep in a store, from any process that can see the store.

    `submit` returns a job, and ``Job("out.zarr")`` attaches to a sweep from elsewhere, however it
    was started. As the last value of a notebook cell, a job shows a progress bar that goes on
    updating while you work.

    Parameters
    ----------
    store : str or os.PathLike
        The folder of an existing store.

    Raises
    ------
    InputError
        If there is no store at that path.

    See Also
    --------
    submit : Start a sweep in the background, and return its job.
    open_results : Read the results so far, without waiting.

    Examples
    --------
    Any store will do. This one is made from a single array:

    >>> import numpy as np
    >>> import cidflow
    >>> grids = [np.eye(8, dtype=int)]
    >>> _ = cidflow.import_files(grids, "out.zarr", model="demo", density=0.125, progress=False)
    >>> job = cidflow.Job("out.zarr")
    >>> job.status()
    out.zarr is done: 1/1 snapshots, 1/1 runs
    >>> job.status().to_dict()["snapshots"]
    {'total': 1, 'done': 1}
    >>> job.cancel()  # Nothing is running any more.
    False
    """

    def __init__(self, store: StorePath) -> None:
        self._root = store_root(store)
        Manifest.read(self._root)  # This raises if there is no store.

    @property
    def store(self) -> Path:
        """The absolute path of the store."""
        return self._root

    def status(self) -> Status:
        """Read the current state of the store.

        Returns
        -------
        Status
            An object whose ``state`` is "queued", "running", "done", "failed", "cancelled" or
            "incomplete". Its ``to_dict()`` returns all that ``cidflow status --json`` prints.
        """
        return read_status(self._root, self._queue_message())

    def result(self, timeout: float | None = None, *, progress: bool = True) -> "xr.Dataset":
        """Wait for the sweep to end, and return the results as `run` does.

        Neither a timeout nor an interrupt stops the sweep; only `cancel` does.

        Parameters
        ----------
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.
        progress : bool, default True
            Whether to show progress while waiting, in a notebook's cell or on standard error.

        Returns
        -------
        xarray.Dataset
            The results as `open_results` gives them, loaded into memory.

        Raises
        ------
        TimeoutError
            If the sweep is still queued or running after `timeout` seconds.
        CidflowError
            If the sweep failed, was cancelled or was interrupted, or some of its runs failed.
        """
        # These imports are slow, and `cidflow status` does not need them.
        from cidflow.steering.options import with_outcome
        from cidflow.store.reader import open_results

        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        status = self._wait_until_inactive(deadline, timeout, show_progress=progress)
        stop = self._retry(lambda: status_files.STOP.read(self._root), deadline)
        if stop:
            raise CidflowError(f"{self._root}: {stop.message}")
        failures = [failure for failure in status._failures if not failure.earlier]
        if failures:
            raise failure_error(failures, status._control)
        results = self._retry(
            lambda: open_results(self._root).load(scheduler="synchronous"), deadline
        )
        return self._retry(lambda: with_outcome(results, self._root), deadline)

    def cancel(self) -> bool:
        """Stop the sweep, and wait until it has stopped.

        What is done is kept, and running or submitting the sweep again resumes it.

        Returns
        -------
        bool
            Whether a sweep was running or queued.

        Raises
        ------
        CidflowError
            If the sweep's driver has not stopped within a minute.
        """
        was_active = self._is_active()
        deadline = time.monotonic() + _CANCEL_TIMEOUT_SECONDS
        with contextlib.suppress(FileNotFoundError):  # Only the service's sweeps have a ticket.
            ticket_path(self._root).unlink()
            if was_active:
                # A queued sweep has no driver to record the cancellation.
                with contextlib.suppress(OSError):  # The store may be what is in trouble.
                    status_files.STOP.write(self._root, status_files.CANCELLED)
        while status_files.request_cancel(self._root):
            if time.monotonic() > deadline:
                raise CidflowError(
                    f"{self._root}: no answer; is the driver suspended, or the store read-only?"
                )
            time.sleep(_POLL_INTERVAL_SECONDS)
        return was_active

    def _queue_message(self) -> str | None:
        """Return the message for the state "queued", or None if the store has no ticket."""
        try:
            message = "" if service_is_running() else "it waits for `cidflow serve` to be started"
            return message if is_queued(self._root) else None
        except OSError:  # The rest of the status needs only the store.
            return None

    def _wait_until_inactive(
        self, deadline: float, timeout: float | None, *, show_progress: bool
    ) -> Status:
        """Wait until no sweep is running or queued, and return the final status.

        `deadline` is the `time.monotonic` reading at which the user's `timeout` expires.
        """

        def read_tally() -> Tally:
            return self._retry(self.status, deadline)._total.tally()

        display = make_display(show_progress and self._retry(self._is_active, deadline))
        status = self._retry(self.status, deadline)
        try:
            while self._retry(self._is_active, deadline):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"after {timeout} s, {self.status()}")
                display.refresh(read_tally, _DISPLAY_INTERVAL_SECONDS)
                time.sleep(_POLL_INTERVAL_SECONDS)
            status = self._retry(self.status, deadline)
        except KeyboardInterrupt:
            raise Stopped("Stopped waiting. The sweep goes on, until you cancel it.") from None
        finally:
            with contextlib.suppress(OSError, CidflowError):
                status = self.status()
            display.close(status._total.tally())
        return status

    def _is_active(self) -> bool:
        """Return whether a sweep is running in the store, or waiting for the service."""

        def has_driver_or_ticket() -> bool:
            return status_files.read_live(self._root) is not None or is_queued(self._root)

        if has_driver_or_ticket():
            return True
        # A store that is unreachable for a moment looks idle too. Reading the manifest raises if it
        # still is, and the second check is right if it has just come back.
        Manifest.read(self._root)
        return has_driver_or_ticket()

    def _retry(self, read: Callable[[], _Result], deadline: float = math.inf) -> _Result:
        """Return `read()`, retrying errors of the file system for a while, but not past `deadline`.

        A wait of several days must survive a file system that fails for a minute.
        """
        started = time.monotonic()
        while True:
            try:
                return read()
            except (OSError, StoreUnreachableError):
                exists = os.path.lexists(self._root)
                retry_seconds = _UNREADABLE_STORE_SECONDS if exists else _MISSING_STORE_SECONDS
                if time.monotonic() > min(started + retry_seconds, deadline):
                    raise
            time.sleep(_POLL_INTERVAL_SECONDS)

    def __repr__(self) -> str:
        return f"<Job {self.status()}>"

    def _ipython_display_(self) -> None:
        """Show the status in a notebook, and keep it up to date from a background thread."""
        from IPython.display import display

        handle = display(self.status(), display_id=True)
        if handle is not None and self._is_active():
            threading.Thread(target=self._update_display, args=(handle,), daemon=True).start()

    def _update_display(self, handle: Any) -> None:
        """Update the output of IPython's display `handle` until the sweep has ended."""
        with contextlib.suppress(CidflowError, OSError):  # The store may be deleted meanwhile.
            is_active = True
            while is_active:
                time.sleep(_DISPLAY_INTERVAL_SECONDS)
                is_active = self._retry(self._is_active)
                handle.update(self._retry(self.status))


def read_any_status(location: StoreLocation) -> Status:
    """Return the status of a store, a pack or an export, which may be local or at a URL."""
    exported_results = open_if_export(location)
    if exported_results is not None:
        from cidflow.store.exports import manifest_of

        return export_status(location, exported_results, manifest_of(exported_results))
    if isinstance(location, Path):
        return Job(location).status()
    return read_status(location, queue_message=None)


def open_if_export(location: StoreLocation) -> "xr.Dataset | None":
    """Open the exported results at `location`, or return None if it holds no export."""
    # A local store is recognized without importing xarray, which would double the time of
    # `cidflow status`. Unlike `Path.exists`, `os.path.exists` never raises.
    if isinstance(location, Path) and os.path.exists(location / "driver"):  # noqa: PTH110
        return None
    from cidflow.store.exports import open_export

    return open_export(location, "cid")
