"""`Job`: a handle on a sweep that something else is driving. All it knows is the store's path."""

import contextlib
import functools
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
from cidflow.service.tickets import is_queued, service_is_running, ticket_path
from cidflow.store import status_files
from cidflow.store.format.location import StoreLocation, StorePath, store_root
from cidflow.store.format.manifest import Manifest

if TYPE_CHECKING:
    import xarray as xr

_POLL_SECONDS = 0.1
_SHOW_SECONDS = 1.0
_CANCEL_SECONDS = 60
_PATIENCE_SECONDS = 60.0
_ABSENT_SECONDS = 10.0

_Result = TypeVar("_Result")


class Job:
    """The sweep in `store`, from any process that can see it.

    `submit` returns one, and ``Job("out.zarr")`` attaches from elsewhere. As the last value of a
    notebook cell it shows a progress bar, which goes on updating while you work.
    """

    def __init__(self, store: StorePath) -> None:
        self._root = store_root(store)
        Manifest.read(self._root)

    @property
    def store(self) -> Path:
        return self._root

    def status(self) -> Status:
        """How the store stands now: ``.state``, and all of ``cidflow status`` in ``.to_dict()``."""
        try:
            why = "" if service_is_running() else "it waits for `cidflow serve` to be started"
            queued = why if is_queued(self._root) else None
        except OSError:  # The store has all else to say.
            queued = None
        return read_status(self._root, queued)

    def result(self, timeout: float | None = None, *, progress: bool = True) -> "xr.Dataset":
        """Wait for the sweep to end, and return the results as `run` does.

        Raises TimeoutError after `timeout` seconds, and CidflowError if the sweep failed or was
        stopped. Neither a timeout nor an interrupt stops the sweep.
        """
        from cidflow.steering.options import with_outcome
        from cidflow.store.reader import open_results

        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        patiently = functools.partial(self._patiently, deadline=deadline)
        display = make_display(progress and patiently(self._is_active))
        status = patiently(self.status)
        try:
            while patiently(self._is_active):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"after {timeout} s, {self.status()}")
                display.offer(lambda: patiently(self.status)._total.tally(), _SHOW_SECONDS)
                time.sleep(_POLL_SECONDS)
            status = patiently(self.status)
        except KeyboardInterrupt:
            raise Stopped("Stopped waiting. The sweep goes on, until you cancel it.") from None
        finally:
            with contextlib.suppress(OSError, CidflowError):
                status = self.status()
            display.close(status._total.tally())
        if stop := patiently(lambda: status_files.STOP.read(self._root)):
            raise CidflowError(f"{self._root}: {stop.message}")
        if failures := [failure for failure in status._failures if not failure.earlier]:
            raise failure_error(failures, status._control)
        results = patiently(lambda: open_results(self._root).load(scheduler="synchronous"))
        return patiently(lambda: with_outcome(results, self._root))

    def cancel(self) -> bool:
        """Stop the sweep, keeping what is done. Returns whether it was running or queued."""
        was_active, deadline = self._is_active(), time.monotonic() + _CANCEL_SECONDS
        with contextlib.suppress(FileNotFoundError):
            ticket_path(self._root).unlink()
            with contextlib.suppress(OSError):  # The store may be what is in trouble.
                if was_active:
                    status_files.STOP.write(self._root, status_files.CANCELLED)
        while status_files.request_cancel(self._root):
            if time.monotonic() > deadline:
                raise CidflowError(
                    f"{self._root}: no answer; is the driver suspended, or the store read-only?"
                )
            time.sleep(_POLL_SECONDS)
        return was_active

    def _is_active(self) -> bool:
        """Whether a sweep is running in the store, or waiting for the service."""
        if status_files.read_live(self._root) is not None or is_queued(self._root):
            return True
        Manifest.read(self._root)  # A store that is away for a moment would look idle.
        return status_files.read_live(self._root) is not None or is_queued(self._root)

    def _patiently(self, look: Callable[[], _Result], deadline: float) -> _Result:
        """A wait of days must outlast a file system's bad minute."""
        started = time.monotonic()
        while True:
            try:
                return look()
            except (OSError, StoreUnreachableError):
                seconds = _PATIENCE_SECONDS if os.path.lexists(self._root) else _ABSENT_SECONDS
                if time.monotonic() > min(started + seconds, deadline):
                    raise
            time.sleep(_POLL_SECONDS)

    def __repr__(self) -> str:
        return f"<Job {self.status()}>"

    def _ipython_display_(self) -> None:
        from IPython.display import display

        handle = display(self.status(), display_id=True)
        if handle is not None and self._is_active():
            threading.Thread(target=self._keep_showing, args=(handle,), daemon=True).start()

    def _keep_showing(self, handle: Any) -> None:
        with contextlib.suppress(CidflowError, OSError):  # The store may be deleted under us.
            active = True
            while active:
                time.sleep(_SHOW_SECONDS)
                active = self._patiently(self._is_active, math.inf)
                handle.update(self._patiently(self.status, math.inf))


def status_of(place: StoreLocation) -> Status:
    """Of a store, a pack or an export, here or at a URL."""
    if (results := export_at(place)) is not None:
        from cidflow.store.exports import manifest_of

        return export_status(place, results, manifest_of(results))
    return Job(place).status() if isinstance(place, Path) else read_status(place, None)


def export_at(place: StoreLocation) -> "xr.Dataset | None":
    if isinstance(place, Path) and os.path.exists(place / "driver"):  # noqa: PTH110 (never raises)
        return None  # It is a store, and importing xarray would double the time.
    from cidflow.store.exports import open_export

    return open_export(place, "cid")
