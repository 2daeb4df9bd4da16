"""A short trial run of a user's model, which shows whether it is pure and whether it has changed.

It runs in a process of its own, from the pickle that workers get. So a kernel that crashes or hangs
costs the caller nothing, and the caller's random numbers are left alone.
"""

import contextlib
import hashlib
import itertools
import os
import pickle
import platform
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba
import numpy as np
import threadpoolctl
from llvmlite import binding

from cidflow.core.clock import working_time
from cidflow.core.errors import ScratchSpaceError
from cidflow.core.fingerprint import array_summary
from cidflow.core.jit import Array
from cidflow.models.base import State
from cidflow.models.custom import CustomModel
from cidflow.models.protocol import Dynamics
from cidflow.sources.model.simulation import Simulation, unpickle_simulation
from cidflow.store.format.code_record import TrialSummary
from cidflow.store.run_files import RunFiles

_LAST_TIME = 8
_SECONDS = 0.3
_REPLAY_SECONDS = 2.0
_SILENCE_SECONDS = 60
_BUDGET = 2**20


@dataclass(frozen=True)
class Trial:
    packed: bytes
    value: float
    replay: tuple[RunFiles, dict[float, int]] | None = None
    """A run and its stored snapshots, to compare with where the store knows no rules."""


@dataclass
class Outcome:
    machine: str
    steps: TrialSummary = field(default_factory=list)
    pure: bool = True
    changing: set[str] = field(default_factory=set)
    """The names, such as that of a cache, whose values the model itself changes."""
    views: tuple[str, ...] = ()
    """Two arrays of the state of which one is a view of the other."""
    unlike_stored: bool = False
    exact: bool = True
    """Whether the state is all whole numbers, which every processor computes alike."""


def try_out(trials: Sequence[Trial]) -> list[Outcome | None]:
    """None for a trial that failed. The run itself will then say why."""
    if not trials:
        return []
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with contextlib.ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            Path(folder, "trials").write_bytes(pickle.dumps(trials))
        except OSError as error:
            raise ScratchSpaceError(os.environ.get("TMPDIR", "/tmp")) from error
        subprocess.run(
            [sys.executable, "-P", "-c", f"import {__name__} as trial; trial.main()", folder],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": path},
        )
        files = [Path(folder, str(number)) for number in range(len(trials))]
        return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]


def main() -> None:
    folder, machine = Path(sys.argv[1]), _machine()
    for number, trial in enumerate(pickle.loads((folder / "trials").read_bytes())):
        signal.alarm(_SILENCE_SECONDS)  # It ends the process, even inside a kernel.
        with contextlib.suppress(Exception):
            (folder / "outcome").write_bytes(pickle.dumps(_try(trial, Outcome(machine))))
            (folder / "outcome").replace(folder / str(number))
    os._exit(0)  # The model may have left threads behind.


def _try(trial: Trial, outcome: Outcome) -> Outcome:
    simulation = unpickle_simulation(trial.packed)
    before = _digests(simulation)
    whole, value = simulation.dynamics_at(trial.value)
    dynamics = whole.miniature()
    # Twins take turns, so that they would get different numbers from any generator but their own.
    twins = [dynamics.start(value, 0), dynamics.start(value, 0)]
    deadline = working_time() + _SECONDS
    for moment in range(_LAST_TIME + 1):
        one, other = (_show(dynamics, state, moment) for state in twins)
        outcome.pure &= [a.tobytes() for a in one] == [a.tobytes() for a in other]
        outcome.steps.append([list(array_summary(array)) for array in one])
        if moment and working_time() > deadline:
            break
    outcome.exact = all(array.dtype.kind != "f" or not array.ndim for array in _state(twins[0]))
    if isinstance(model := dynamics.model, CustomModel):
        outcome.views = _views(model.start(value, np.random.default_rng(0)))
    after = _digests(simulation)
    outcome.changing = {name for name in before if before[name] != after.get(name)}
    if trial.replay and outcome.pure:
        outcome.unlike_stored = not all(_replay(simulation, *trial.replay))
    return outcome


def _digests(simulation: Simulation) -> dict[str, str]:
    reach = Simulation(simulation.model, simulation.control).fingerprint
    return reach.digests if reach else {}


def _views(state: dict[str, Any]) -> tuple[str, ...]:
    """The same array under two names is taken to be meant as a copy."""
    arrays = [(name, array) for name, array in state.items() if isinstance(array, np.ndarray)]
    for (first, one), (second, other) in itertools.combinations(arrays, 2):
        if (one.shape, one.strides) != (other.shape, other.strides) and np.shares_memory(
            one, other
        ):
            return first, second
    return ()


def _state(state: State) -> list[Array]:
    return [np.asarray(state.arrays[name]) for name in sorted(state.arrays)]


def _show(dynamics: Dynamics, state: State, moment: float) -> list[Array]:
    """Copies of all the numbers that the model shows at this time."""
    while not dynamics.advance(state, moment, _BUDGET):
        pass
    snapshot = dynamics.snapshot(state)
    arrays = [snapshot.arrays["grid"], *map(np.array, snapshot.observables.values())]
    return [array.copy() for array in arrays + _state(state) if array.dtype.kind in "biuf"]


def _replay(simulation: Simulation, files: RunFiles, times: dict[float, int]) -> Iterator[bool]:
    """Whether each of the first stored grids comes out again."""
    dynamics, value = simulation.dynamics_at(files.value)
    state, deadline = dynamics.start(value, files.seed), working_time() + _REPLAY_SECONDS
    for moment, index in times.items():
        while not dynamics.advance(state, moment, _BUDGET):
            if working_time() > deadline:
                return
        stored = files.snapshots.decode(files.snapshots.read(files.index(index), ["grid"]))
        yield np.array_equal(dynamics.snapshot(state).arrays["grid"], stored["grid"])


def _machine() -> str:
    """Equal only where arithmetic takes the same paths through the same instructions."""
    facts = [
        platform.machine(),
        platform.libc_ver(),
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
        (numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.NUMBA_NUM_THREADS),
        sorted(
            {v["current"] for f in np.lib.introspect.opt_func_info().values() for v in f.values()}
        ),
        sorted(
            f"{p.get('architecture')} {p['num_threads']}" for p in threadpoolctl.threadpool_info()
        ),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
