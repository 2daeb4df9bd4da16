"""Checkpoints: the state of a run, and the record of which of its snapshots have been written.

A checkpoint is an ``.npz`` file that is named after the hash of its bytes. So a file never changes,
damage can be detected, and a task that finishes late adds a file instead of overwriting a more
advanced one.
"""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.filesystem import atomic_write, list_folder, make_folder, read_bytes
from cidflow.models.base import State
from cidflow.store.format.inventory import CHECKPOINT_FILE

RecordedValues = dict[float, dict[str, float]]
"""Values by time and name, for each time whose snapshot has been written or measured in memory."""

_STATE_PREFIX = "state."
"""The prefix of the model's own arrays among the members of the ``.npz`` file."""


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that has been loaded from its file."""

    path: Path
    state: State
    written: RecordedValues
    """The values of all the run's snapshots up to this state."""


def checkpoint_paths(folder: Path) -> list[Path]:
    """Return the checkpoint files in a run's folder, sorted by name."""
    names = sorted(list_folder(folder))
    return [folder / name for name in names if CHECKPOINT_FILE.fullmatch(name)]


def is_intact(path: Path, data: bytes) -> bool:
    """Return whether the content of a checkpoint file matches the hash in its name."""
    return path.name == _file_name(data)


def load_checkpoints(folder: Path, identity: str) -> list[Checkpoint]:
    """Return the checkpoints of the run with this `identity`, with the most advanced one last.

    Damaged files are deleted, and checkpoints of any other run are ignored.
    """
    checkpoints = []
    for path in checkpoint_paths(folder):
        try:
            data = read_bytes(path)
        except FileNotFoundError:  # A duplicate of this task has just replaced the file.
            return load_checkpoints(folder, identity)
        if not is_intact(path, data):
            path.unlink(missing_ok=True)
        elif checkpoint := _decode(path, data, identity):
            checkpoints.append(checkpoint)
    return sorted(checkpoints, key=lambda checkpoint: checkpoint.state.moves)


def save_checkpoint(
    folder: Path, identity: str, state: State, written: RecordedValues, *, durable: bool
) -> Path:
    """Write a checkpoint, and return its path. If `durable`, it also survives a power loss."""
    data = _encode(identity, state, written)
    # Create one level at a time, so that a late task cannot bring a deleted store back.
    make_folder(folder.parent)
    make_folder(folder)
    path = folder / _file_name(data)
    atomic_write(path, data, durable=durable)
    return path


def _encode(identity: str, state: State, written: RecordedValues) -> bytes:
    """Return the content of a checkpoint file. The same arguments always give the same bytes."""
    header = {
        "run": identity,
        "clock": float(state.clock),
        "moves": int(state.moves),
        "absorbed": bool(state.absorbed),
        "written": sorted(written.items()),
    }
    members = {
        "header": np.frombuffer(json.dumps(header, sort_keys=True).encode(), np.uint8),
        "stream": state.stream,
        **{_STATE_PREFIX + name: array for name, array in state.arrays.items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def _decode(path: Path, data: bytes, identity: str) -> Checkpoint | None:
    """Return the checkpoint in a file's content, or None if it belongs to another run."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        members = dict(archive)
    header = json.loads(members.pop("header").tobytes())
    if header["run"] != identity:
        return None
    stream = members.pop("stream")
    state = State(
        arrays={name.removeprefix(_STATE_PREFIX): array for name, array in members.items()},
        stream=stream,
        clock=header["clock"],
        moves=header["moves"],
        absorbed=header["absorbed"],
    )
    return Checkpoint(path, state, written=dict(header["written"]))


def _file_name(data: bytes) -> str:
    return f"{hashlib.sha256(data).hexdigest()[:24]}.npz"
