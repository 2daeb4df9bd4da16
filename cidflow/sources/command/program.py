"""The description of the user's program that is sent to the workers."""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.axes import round_significant
from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import file_digest
from cidflow.sources.command.frame_times import Timing
from cidflow.store.run_files import RunFiles

NEW_LABEL_ADVICE = "give the model a new label to run it afresh"

_MAX_STREAM = 899_000_000
"""The largest value of {stream}. LAMMPS takes seeds up to 9 × 10^8, and adds its rank to them."""


@dataclass(frozen=True, kw_only=True)
class Program:
    """Everything that a worker needs to call the user's program for any run of one label."""

    arguments: list[str]
    """The command, with its placeholders not yet filled in."""
    in_place: dict[str, str]
    """The digest of each file that is run from its original location, by its path."""
    control: str
    """The name of the sweep's control."""
    parameters: dict[str, Any]
    inputs: dict[str, str]
    """The digest of each input file, by its name in a call's folder."""
    executable_inputs: frozenset[str]
    """The inputs whose copies need permission to execute."""
    code_inputs: frozenset[str]
    """The inputs that are programs or scripts, which no restart file may replace."""
    restart: list[str]
    """The names or glob patterns of the restart files, which may contain placeholders."""
    output: str
    """The name of the file that holds the snapshot, which may contain placeholders."""
    read: dict[str, Any]
    """The options for reading the output."""
    positions: bool
    """Whether the particles' positions are stored as well as the grid."""
    timeout: float | None
    """The wall time in seconds after which a call is stopped."""
    longest_leg: float | None
    """If given, a segment also ends at every multiple of this simulated time."""
    timing: Timing

    def placeholder_values(self, files: RunFiles, start: float, stop: float) -> dict[str, Any]:
        """Return the value of each placeholder for one segment of a run."""
        return {
            self.control: files.value,
            **self.parameters,
            "seed": files.seed,
            "start": start,
            "stop": stop,
            "stream": _stream_seed(files.identity, start, stop),
        }

    def next_boundary(self, start: float) -> float:
        """Return the first multiple of `longest_leg` after `start`, or ∞ if there is no limit."""
        if self.longest_leg is None:
            return math.inf
        completed = math.floor(round_significant(start / self.longest_leg))
        return round_significant((completed + 1) * self.longest_leg)

    def segment_stops(self, times: set[float]) -> list[float]:
        """Return the sorted ends of the segments that lead to these times, except the end at 0."""
        stops = times - {0.0}
        end = max(times)
        boundary = self.next_boundary(0.0)
        while boundary < end:
            stops.add(boundary)
            boundary = self.next_boundary(boundary)
        return sorted(stops)

    def check_unchanged(self) -> None:
        """Raise a CidflowError if a file that is run in place has changed since the sweep began."""
        for name, digest in self.in_place.items():
            if file_digest(Path(name)) != digest:
                raise CidflowError(
                    f"{name} has changed since the sweep began. To be free to edit it meanwhile, "
                    "list it under inputs"
                )


def _stream_seed(identity: str, start: float, stop: float) -> int:
    """Return the value of {stream}, a positive seed that is specific to one segment of one run."""
    digest = hashlib.sha256(json.dumps([identity, start, stop]).encode()).digest()
    return 1 + int.from_bytes(digest[:8], "little") % _MAX_STREAM
