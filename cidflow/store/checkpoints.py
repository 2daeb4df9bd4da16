"""Checkpoints: a run's state, and the record of which of its snapshots have been written.

A checkpoint is an ``.npz`` file named after the hash of its bytes. So a file never changes, damage
shows, and a task that finishes late adds a file instead of overwriting a better one.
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
"""The observables at each time whose snapshot has been written, or measured in its stead."""


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    state: State
    written: RecordedValues


def is_intact(path: Path, data: bytes) -> bool:
    return path.name == _name(data)


def checkpoint_paths(folder: Path) -> list[Path]:
    names = sorted(list_folder(folder))
    return [folder / name for name in names if CHECKPOINT_FILE.fullmatch(name)]


def load_checkpoints(folder: Path, identity: str) -> list[Checkpoint]:
    """The run's usable checkpoints, the most advanced last. Damaged ones are removed."""
    checkpoints = []
    for path in checkpoint_paths(folder):
        try:
            data = read_bytes(path)
        except FileNotFoundError:  # A duplicate of this task has just replaced it.
            return load_checkpoints(folder, identity)
        if not is_intact(path, data):
            path.unlink(missing_ok=True)
            continue
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            members = dict(archive)
        header = json.loads(members.pop("header").tobytes())
        if header["run"] == identity:
            stream = members.pop("stream")
            arrays = {name.removeprefix("state."): array for name, array in members.items()}
            state = State(arrays, stream, header["clock"], header["moves"], header["absorbed"])
            checkpoints.append(Checkpoint(path, state, dict(header["written"])))
    return sorted(checkpoints, key=lambda checkpoint: checkpoint.state.moves)


def save_checkpoint(
    folder: Path, identity: str, state: State, written: RecordedValues, *, durable: bool
) -> Path:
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
        **{f"state.{name}": array for name, array in state.arrays.items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    # One level at a time, so that a late task cannot bring a deleted store back.
    make_folder(folder.parent)
    make_folder(folder)
    data = buffer.getvalue()
    path = folder / _name(data)
    atomic_write(path, data, durable=durable)
    return path


def _name(data: bytes) -> str:
    return f"{hashlib.sha256(data).hexdigest()[:24]}.npz"
