"""`Status`: the state of the sweeps in a store, read from the store's files alone."""

import dataclasses
import html
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.formatting import format_count
from cidflow.core.typing import Array
from cidflow.progress.tally import Progress
from cidflow.store import status_files
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL
from cidflow.store.format.points import requested_points
from cidflow.store.results import ResultsTable

if TYPE_CHECKING:
    import xarray as xr

# The fields of `Progress` that add up over models.
_COUNT_FIELDS = ("runs", "runs_done", "runs_running", "runs_failed", "snapshots", "snapshots_done")


@dataclass(frozen=True, repr=False)
class Status:
    """The state of a store at one moment, over every point that sweeps have asked of it.

    `Job.status` returns one. It prints as one line, and shows a progress bar in a notebook.
    `to_dict` gives all the details.

    Attributes
    ----------
    state : str
        One of these:

        - ``"queued"``: a sweep was handed to the service, and has not been taken up.
        - ``"running"``: a driver holds the store.
        - ``"done"``: every point has its results.
        - ``"failed"``: an error stopped the sweep, or some runs were given up.
        - ``"cancelled"``: the sweep was cancelled.
        - ``"incomplete"``: points are missing for another reason, as after an interrupt.

    See Also
    --------
    Job : The handle that returns a status. Its examples show one.
    """

    state: str
    # The other fields are shared within the package, but are not public.
    _root: StoreLocation
    _message: str
    _control: str
    """The name of the control."""
    _total: Progress
    _models: dict[str, Progress]
    _failures: list[status_files.Failure] = dataclasses.field(default_factory=list)
    _warnings: list[str] = dataclasses.field(default_factory=list)
    _outcomes: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return the details as plain data, as ``cidflow status --json`` prints them.

        Returns
        -------
        dict
            A dict with these keys:

            - ``store``, ``state``: the location of the store, and `state`.
            - ``message``: why the sweep stopped or is delayed, or an empty string.
            - ``runs``: the counts ``total``, ``done``, ``running``, ``failed`` and ``remaining``.
            - ``snapshots``: the counts ``total`` and ``done``.
            - ``workers``: the number of worker threads, or None if no driver is running.
            - ``jobs_waiting``: the number of batch jobs that are still in the queue.
            - ``seconds_left``, ``core_hours_left``: rough forecasts of the remaining wall time
              and CPU time, or None where there is no forecast.
            - ``models``: for each label, its own ``runs`` and ``snapshots``.
            - ``failures``: for each run that was given up, its ``model``, the value of the control
              under the control's name, its ``seed`` and its ``traceback``.
            - ``remarks``: the warnings of the last driver. Present only if there are any.
            - ``outcomes``: how the search for a precision ended for each model. Present only
              after such a search.
        """
        core_seconds = self._total.core_seconds_left
        details: dict[str, Any] = {
            "store": str(self._root),
            "state": self.state,
            "message": self._message or self._total.notice,
            **_counts_as_dict(self._total),
            "workers": self._total.workers,
            "jobs_waiting": self._total.jobs_waiting,
            "seconds_left": self._total.seconds_left,
            "core_hours_left": None if core_seconds is None else core_seconds / 3600,
            "models": {label: _counts_as_dict(counts) for label, counts in self._models.items()},
            "failures": [
                {
                    "model": failure.model,
                    self._control: failure.value,
                    "seed": failure.seed,
                    "traceback": failure.traceback,
                }
                for failure in self._failures
            ],
        }
        if self._warnings:
            details["remarks"] = self._warnings
        if self._outcomes:
            details["outcomes"] = self._outcomes
        return details

    def __repr__(self) -> str:
        return f"{self._root.name} is {self.state}: {self._total}"

    def _repr_html_(self) -> str:
        heading = html.escape(f"{self._root.name}: {self.state}")
        message = f"<pre>{html.escape(self._message)}</pre>" if self._message else ""
        return f"<b>{heading}</b>{self._total.tally().html()}{message}"


def read_status(root: StoreLocation, queue_message: str | None) -> Status:
    """Read the status of a store.

    `queue_message` is None unless the service has a ticket for the store. Otherwise it is the
    message to show while the sweep is queued, which may be empty.
    """
    manifest = Manifest.read(root)
    live_progress = status_files.read_live(root)
    failures = status_files.FAILURES.read(root)
    stop = status_files.STOP.read(root)
    all_models = _progress_by_model(
        labels=list(manifest.models),
        requested=requested_points(manifest),
        done=ResultsTable(root, manifest).done,
        failures=failures,
    )
    models = {
        label: progress
        for label, progress in all_models.items()
        if manifest.models[label] != REMOVED_MODEL
    }
    counts = _sum_counts(models)
    total = Progress(**counts)
    all_runs_are_done = bool(models) and total.runs_done == total.runs

    message = ""
    if live_progress is not None:
        state = "running"
        # The driver knows about workers and forecasts. Its counts cover only its own sweep, so
        # those of the whole store replace them.
        runs_running = min(live_progress.get("runs_running", 0), total.runs_remaining)
        total = Progress(**{**live_progress, **counts, "runs_running": runs_running})
    elif all_runs_are_done and not stop and all(failure.earlier for failure in failures):
        state = "done"
        failures = []
    elif queue_message is not None:
        state, message = "queued", queue_message
        total = dataclasses.replace(total, notice=message)
    elif stop == status_files.INTERRUPTED and not isinstance(root, Path):
        # The lease of a store in a pack or at a URL cannot be checked.
        state, message = stop.state, "its driver had not finished, and may be running still"
    elif stop:
        state, message = stop.state, stop.message
    else:
        state = "failed" if failures else "incomplete"
        message = "run the sweep again to do what is missing"
    return Status(
        state=state,
        _root=root,
        _message=message,
        _control=manifest.control.name,
        _total=total,
        _models=models,
        _failures=failures,
        _warnings=status_files.WARNINGS.read(root),
        _outcomes=status_files.OUTCOMES.read(root),
    )


def export_status(
    location: StoreLocation, results: "xr.Dataset", manifest: Manifest | None
) -> Status:
    """Return the status of `results` that were exported to `location`.

    Without the `manifest` of their store, the points that are done are the only ones known.
    """
    dims = results["done"].dims
    if len(dims) != 4 or results["done"].dtype != bool:
        raise InputError(f"{location} holds a selection or a mean of results, which has no status")
    control = dims[1]

    def index_of(block: Axes) -> tuple[Array, ...]:
        """Return the index of a block's points in one model's part of the results."""
        block_axes = (block.controls, block.times, block.seeds)
        masks = [
            np.isin(results[dim].values, values)
            for dim, values in zip(dims[1:], block_axes, strict=True)
        ]
        return np.ix_(*masks)

    labels = results["model"].values.tolist()
    done = results["done"].values
    requested = done.copy()
    for row, label in enumerate(labels):
        if manifest is None or label not in manifest.models:
            continue
        for block in manifest.models[label].requests:
            requested[row][index_of(block)] = True
        for block in manifest.models[label].skipped:
            requested[row][index_of(block)] = False

    models = _progress_by_model(labels, requested, done, failures=[])
    is_incomplete = (requested & ~done).any()
    return Status(
        state="incomplete" if is_incomplete else "done",
        _root=location,
        _message="when it was exported" if is_incomplete else "",
        _control=str(control),
        _total=Progress(**_sum_counts(models)),
        _models=models,
    )


def failure_error(failures: list[status_files.Failure], control: str) -> CidflowError:
    """Return the error for a sweep that gave up some runs. `control` is the control's name."""
    first = failures[0]
    return CidflowError(
        f"{format_count(len(failures), 'run')} failed, and the rest are done. "
        "Running the sweep again will retry. "
        f"The first was {first.model} at {control} {first.value:g}, "
        f"seed {first.seed}:\n{first.traceback}"
    )


def _progress_by_model(
    labels: list[str], requested: Array, done: Array, failures: list[status_files.Failure]
) -> dict[str, Progress]:
    """Count the runs and snapshots of each model.

    `requested` and `done` are boolean arrays with the axes (model, control, time, seed). A point
    that is done counts even if it is not requested.
    """
    counted = requested | done
    missing = requested & ~done
    models = {}
    for row, label in enumerate(labels):
        # A run is all the times of one control value and one seed.
        runs = int(counted[row].any(axis=1).sum())
        unfinished_runs = int(missing[row].any(axis=1).sum())
        failed_runs = sum(failure.model == label for failure in failures)
        snapshots = int(counted[row].sum())
        models[label] = Progress(
            runs=runs,
            runs_done=runs - unfinished_runs,
            runs_running=0,
            runs_failed=min(unfinished_runs, failed_runs),
            snapshots=snapshots,
            snapshots_done=snapshots - int(missing[row].sum()),
        )
    return models


def _sum_counts(models: dict[str, Progress]) -> dict[str, Any]:
    """Return the counts summed over all models, as arguments for `Progress`."""
    return {
        name: sum(getattr(progress, name) for progress in models.values()) for name in _COUNT_FIELDS
    }


def _counts_as_dict(progress: Progress) -> dict[str, dict[str, int]]:
    """Return the counts of runs and snapshots in the layout of `Status.to_dict`."""
    return {
        "runs": {
            "total": progress.runs,
            "done": progress.runs_done,
            "running": progress.runs_running,
            "failed": progress.runs_failed,
            "remaining": progress.runs_remaining,
        },
        "snapshots": {"total": progress.snapshots, "done": progress.snapshots_done},
    }
