"""Where a store stands, read from the store alone."""

import dataclasses
import html
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cidflow.core.errors import CidflowError, InputError
from cidflow.core.jit import Array
from cidflow.progress.tally import Progress, format_count
from cidflow.store import status_files
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL
from cidflow.store.format.points import requested_points
from cidflow.store.results import ResultsTable

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False)
class Status:
    """The state of every point that sweeps have asked of a store."""

    state: str
    """One of queued, running, done, failed, cancelled, and incomplete if it merely stopped."""
    _root: StoreLocation
    _message: str
    _control: str
    _total: Progress
    _models: dict[str, Progress]
    _failures: list[status_files.Failure]
    _remarks: list[str]
    _outcomes: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What ``cidflow status --json`` prints."""
        seconds = self._total.core_seconds_left
        return {
            "store": str(self._root),
            "state": self.state,
            "message": self._message or self._total.notice,
            **_counts(self._total),
            "workers": self._total.workers,
            "jobs_waiting": self._total.jobs_waiting,
            "seconds_left": self._total.seconds_left,
            "core_hours_left": None if seconds is None else seconds / 3600,
            "models": {label: _counts(progress) for label, progress in self._models.items()},
            "failures": [
                {"model": f.model, self._control: f.value, "seed": f.seed, "traceback": f.traceback}
                for f in self._failures
            ],
            **({"remarks": self._remarks} if self._remarks else {}),
            **({"outcomes": self._outcomes} if self._outcomes else {}),
        }

    def __repr__(self) -> str:
        return f"{self._root.name} is {self.state}: {self._total}"

    def _repr_html_(self) -> str:
        heading = html.escape(f"{self._root.name}: {self.state}")
        message = f"<pre>{html.escape(self._message)}</pre>" if self._message else ""
        return f"<b>{heading}</b>{self._total.tally().html()}{message}"


def read_status(root: StoreLocation, queued: str | None) -> Status:
    """`queued` says why a sweep for this store waits, if one does."""
    manifest, live = Manifest.read(root), status_files.read_live(root)
    failures, stop = status_files.FAILURES.read(root), status_files.STOP.read(root)
    tables = list(manifest.models), requested_points(manifest), ResultsTable(root, manifest).done
    models = {
        k: m for k, m in _by_model(*tables, failures).items() if manifest.models[k] != REMOVED_MODEL
    }
    sums = _sums(models)
    total, message = Progress(**sums), ""
    if live is not None:
        state = "running"
        running = min(live.get("runs_running", 0), total.runs_remaining)
        total = dataclasses.replace(total, **{**live, **sums, "runs_running": running})
    elif models and total.runs_done == total.runs and not stop and all(f.earlier for f in failures):
        state, failures = "done", []
    elif queued is not None:
        state, message = "queued", queued
        total = dataclasses.replace(total, notice=message)
    elif stop == status_files.INTERRUPTED and not isinstance(root, Path):
        state, message = stop.state, "its driver had not finished, and may be running still"
    elif stop:
        state, message = stop.state, stop.message
    else:
        state = "failed" if failures else "incomplete"
        message = "run the sweep again to do what is missing"
    return Status(
        state,
        root,
        message,
        manifest.control.name,
        total,
        models,
        failures,
        status_files.WARNINGS.read(root),
        status_files.OUTCOMES.read(root),
    )


def export_status(place: StoreLocation, results: "xr.Dataset", manifest: Manifest | None) -> Status:
    """Of exported results. Without their store's `manifest`, only what is done is known."""
    dims = results["done"].dims
    if len(dims) != 4 or results["done"].dtype != bool:
        raise InputError(f"{place} holds a selection or a mean of results, which has no status")
    labels, done = results["model"].values.tolist(), results["done"].values
    wanted = done.copy()
    for row, label in enumerate(labels):
        model = manifest.models.get(label, REMOVED_MODEL) if manifest else REMOVED_MODEL
        for some in (*model.requests, *model.skipped):
            flags = map(np.isin, (results[dim].values for dim in dims[1:]), vars(some).values())
            wanted[row][np.ix_(*flags)] = not any(some is other for other in model.skipped)
    models = _by_model(labels, wanted, done, [])
    state, message = (
        ("incomplete", "when it was exported") if (wanted > done).any() else ("done", "")
    )
    return Status(state, place, message, str(dims[1]), Progress(**_sums(models)), models, [], [])


def failure_error(failures: list[status_files.Failure], control: str) -> CidflowError:
    first = failures[0]
    return CidflowError(
        f"{format_count(len(failures), 'run')} failed, and the rest are done. "
        "Running the sweep again "
        f"will retry. The first was {first.model} at {control} {first.value:g}, "
        f"seed {first.seed}:\n{first.traceback}"
    )


def _sums(models: dict[str, Progress]) -> dict[str, Any]:
    counted = ("runs", "runs_done", "runs_running", "runs_failed", "snapshots", "snapshots_done")
    return {key: sum(vars(model)[key] for model in models.values()) for key in counted}


def _by_model(
    labels: list[str], wanted: Array, done: Array, failures: list[status_files.Failure]
) -> dict[str, Progress]:
    missing, wanted, models = wanted & ~done, wanted | done, {}
    for row, label in enumerate(labels):
        runs, snapshots = int(wanted[row].any(axis=1).sum()), int(wanted[row].sum())
        unfinished = int(missing[row].any(axis=1).sum())
        models[label] = Progress(
            runs=runs,
            runs_done=runs - unfinished,
            runs_running=0,
            runs_failed=min(unfinished, sum(failure.model == label for failure in failures)),
            snapshots=snapshots,
            snapshots_done=snapshots - int(missing[row].sum()),
        )
    return models


def _counts(progress: Progress) -> dict[str, dict[str, int]]:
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
