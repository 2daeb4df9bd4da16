"""Where a store stands, read from the store alone."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.engine.progress import Progress
from cidflow.store import notes
from cidflow.store.layout import StorePath, store_root
from cidflow.store.manifest import Manifest
from cidflow.store.results import ResultsTable, requested


@dataclass(frozen=True)
class Status:
    """The state of every point that sweeps have asked of a store."""

    store: Path
    state: str
    """``"running"``, ``"done"``, ``"failed"`` (some runs did) or ``"incomplete"`` (stopped)."""
    control: str
    total: Progress
    models: dict[str, Progress]
    failures: list[notes.Failure]

    def to_dict(self) -> dict[str, Any]:
        """What ``cidflow status --json`` prints."""
        seconds = self.total.core_seconds_left
        return {
            "store": str(self.store),
            "state": self.state,
            **_counts(self.total),
            "workers": self.total.workers,
            "jobs_waiting": self.total.jobs_waiting,
            "seconds_left": self.total.seconds_left,
            "core_hours_left": None if seconds is None else seconds / 3600,
            "models": {label: _counts(progress) for label, progress in self.models.items()},
            "failures": [
                {"model": f.model, self.control: f.value, "seed": f.seed, "traceback": f.traceback}
                for f in self.failures
            ],
        }


def read_status(store: StorePath) -> Status:
    root = store_root(store)
    manifest = Manifest.read(root)
    live, failures = notes.read_live(root), notes.read_failures(root)
    wanted = requested(manifest)
    missing = wanted & ~ResultsTable(root, manifest).done
    models = {}
    for row, label in enumerate(manifest.models):
        runs, snapshots = int(wanted[row].any(axis=1).sum()), int(wanted[row].sum())
        models[label] = Progress(
            runs=runs,
            runs_done=runs - int(missing[row].any(axis=1).sum()),
            runs_running=0,
            runs_failed=sum(failure.model == label for failure in failures),
            snapshots=snapshots,
            snapshots_done=snapshots - int(missing[row].sum()),
        )
    counted = ("runs", "runs_done", "runs_running", "runs_failed", "snapshots", "snapshots_done")
    total = Progress(*(sum(getattr(model, name) for model in models.values()) for name in counted))
    if live:
        latest = Progress(**live)
        total = dataclasses.replace(
            total,
            runs_running=min(latest.runs_running, total.runs_remaining),
            core_seconds_left=latest.core_seconds_left,
            workers=latest.workers,
            jobs_waiting=latest.jobs_waiting,
        )
    if live is not None:
        state = "running"
    elif models and not missing.any():
        state = "done"
    else:
        state = "failed" if failures else "incomplete"
    return Status(root, state, manifest.control, total, models, failures)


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
