"""A short trial run of a user's model, which shows whether it is pure and whether it has changed.

The trial runs in a subprocess, from the same pickle that workers get. So a kernel that crashes or
hangs does not harm the caller, and the caller's random number generators are left alone. The module
`trial_checks` interprets the outcome.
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
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import threadpoolctl
from llvmlite import binding

from cidflow.core.clock import working_time
from cidflow.core.errors import ScratchSpaceError
from cidflow.core.fingerprint import array_summary
from cidflow.core.typing import Array
from cidflow.models.base import State
from cidflow.models.custom import CustomModel
from cidflow.models.protocol import Dynamics
from cidflow.sources.model.simulation import Simulation, unpickle_simulation
from cidflow.store.format.code_record import TrialSummary
from cidflow.store.run_files import RunFiles

_MAX_TRIAL_TIME = 8
"""The last simulated time of a trial, in the model's unit."""

_MAX_TRIAL_SECONDS = 0.3
"""A trial that has passed time 0 ends early after this long, so that a sweep starts promptly."""

_MAX_REPLAY_SECONDS = 2.0
"""The time after which the replay of a stored run is cut short."""

_HANG_SECONDS = 60
"""A trial that takes this long is assumed to hang, and its process is ended."""

_MOVES_PER_CALL = 2**20
"""The work that a model does before it returns control, so that a deadline can be checked."""

_TRIALS_FILE = "trials"


class StoredRun(NamedTuple):
    """A run whose stored snapshots a trial should reproduce."""

    files: RunFiles
    times: dict[float, int]
    """The times of its stored snapshots in rising order, with the index of each in the store."""


@dataclass(frozen=True)
class Trial:
    """The request for one trial run."""

    pickled_simulation: bytes
    value: float
    """The value of the sweep's control."""
    replay: StoredRun | None = None
    """A run to reproduce, for a store that has no record of the model's code to compare with."""


@dataclass(frozen=True, kw_only=True)
class TrialOutcome:
    """What a trial run has shown."""

    machine: str
    """A digest of everything about this machine that can affect floating-point results."""
    summary: TrialSummary
    is_pure: bool
    """Whether two runs with the same seed gave the same bits."""
    mutated_names: set[str]
    """The names in the model's code, such as that of a cache, whose values the run changed."""
    aliased_arrays: tuple[str, str] | None
    """The names of two arrays in the state of which one is a view of the other."""
    differs_from_stored: bool
    """Whether the replay of a stored run gave another grid."""
    has_integer_state: bool
    """Whether no array in the state holds floats, so that every processor computes it alike.

    Scalars in the state are not looked at.
    """


def run_in_subprocess(trials: Sequence[Trial]) -> list[TrialOutcome | None]:
    """Run the trials in one new process, and return their outcomes.

    The outcome of a trial that failed is None. The real run will then report the cause. If a
    trial crashes or hangs, the outcomes of all later trials are None too.
    """
    if not trials:
        return []
    python_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with contextlib.ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            Path(folder, _TRIALS_FILE).write_bytes(pickle.dumps(trials))
        except OSError as error:
            raise ScratchSpaceError(os.environ.get("TMPDIR", "/tmp")) from error
        subprocess.run(
            [sys.executable, "-P", "-c", f"import {__name__} as trial; trial.main()", folder],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": python_path},
        )
        paths = [Path(folder, str(number)) for number in range(len(trials))]
        return [pickle.loads(path.read_bytes()) if path.exists() else None for path in paths]


def main() -> None:
    """Run the trials in the folder that the command line names, as the subprocess.

    Each outcome is pickled to a file in that folder that is named after the trial's number.
    """
    folder = Path(sys.argv[1])
    machine = _machine_digest()
    partial_file = folder / "outcome"
    for number, trial in enumerate(pickle.loads((folder / _TRIALS_FILE).read_bytes())):
        signal.alarm(_HANG_SECONDS)  # The signal ends the process, even inside a kernel.
        with contextlib.suppress(Exception):
            partial_file.write_bytes(pickle.dumps(_run_trial(trial, machine)))
            partial_file.replace(folder / str(number))
    os._exit(0)  # Do not wait for any threads that the model has left behind.


def _run_trial(trial: Trial, machine: str) -> TrialOutcome:
    """Run a miniature of the model twice with the same seed, and inspect it."""
    simulation = unpickle_simulation(trial.pickled_simulation)
    digests_before = _code_digests(simulation)
    full_size, value = simulation.dynamics_at(trial.value)
    dynamics = full_size.miniature()

    # The two runs take turns, so they would get different numbers from any shared generator.
    state, twin_state = dynamics.start(value, 0), dynamics.start(value, 0)
    deadline = working_time() + _MAX_TRIAL_SECONDS
    is_pure = True
    summary: TrialSummary = []
    for moment in range(_MAX_TRIAL_TIME + 1):
        arrays = _advance_and_observe(dynamics, state, moment)
        twin_arrays = _advance_and_observe(dynamics, twin_state, moment)
        if [array.tobytes() for array in arrays] != [array.tobytes() for array in twin_arrays]:
            is_pure = False
        summary.append([list(array_summary(array)) for array in arrays])
        if moment > 0 and working_time() > deadline:
            break

    has_floats = any(array.dtype.kind == "f" and array.ndim > 0 for array in _state_arrays(state))
    aliased_arrays = None
    if isinstance(dynamics.model, CustomModel):
        aliased_arrays = _find_aliased_arrays(dynamics.model.start(value, np.random.default_rng(0)))
    digests_after = _code_digests(simulation)
    differs_from_stored = False
    if is_pure and trial.replay is not None:
        differs_from_stored = not _reproduces(simulation, trial.replay)
    return TrialOutcome(
        machine=machine,
        summary=summary,
        is_pure=is_pure,
        mutated_names={
            name for name, digest in digests_before.items() if digest != digests_after.get(name)
        },
        aliased_arrays=aliased_arrays,
        differs_from_stored=differs_from_stored,
        has_integer_state=not has_floats,
    )


def _code_digests(simulation: Simulation) -> dict[str, str]:
    """Return the digests of the model's code as it is now, bypassing the cached fingerprint."""
    fingerprint = Simulation(simulation.model, simulation.control).fingerprint
    return fingerprint.digests if fingerprint else {}


def _find_aliased_arrays(state: dict[str, Any]) -> tuple[str, str] | None:
    """Return the names of two arrays in a state of which one is a view of the other, if any.

    Two arrays of equal shape and strides do not count. They are usually one array under two names,
    which is taken to be meant as a copy.
    """
    arrays = [(name, array) for name, array in state.items() if isinstance(array, np.ndarray)]
    for (first_name, first), (second_name, second) in itertools.combinations(arrays, 2):
        has_same_layout = first.shape == second.shape and first.strides == second.strides
        if not has_same_layout and np.shares_memory(first, second):
            return first_name, second_name
    return None


def _state_arrays(state: State) -> list[Array]:
    return [np.asarray(state.arrays[name]) for name in sorted(state.arrays)]


def _advance_and_observe(dynamics: Dynamics, state: State, moment: float) -> list[Array]:
    """Advance to `moment`, and return copies of the numeric grid, observables and state."""
    while not dynamics.advance(state, moment, _MOVES_PER_CALL):
        pass
    snapshot = dynamics.snapshot(state)
    observables = [np.array(value) for value in snapshot.observables.values()]
    arrays = [snapshot.arrays["grid"], *observables, *_state_arrays(state)]
    return [array.copy() for array in arrays if array.dtype.kind in "biuf"]


def _reproduces(simulation: Simulation, run: StoredRun) -> bool:
    """Return whether the model gives a run's stored grids again, as far as a short replay gets."""
    files = run.files
    dynamics, value = simulation.dynamics_at(files.value)
    state = dynamics.start(value, files.seed)
    deadline = working_time() + _MAX_REPLAY_SECONDS
    for moment, time_index in run.times.items():
        while not dynamics.advance(state, moment, _MOVES_PER_CALL):
            if working_time() > deadline:
                return True
        stored = files.snapshots.decode(files.snapshots.read(files.index(time_index), ["grid"]))
        if not np.array_equal(dynamics.snapshot(state).arrays["grid"], stored["grid"]):
            return False
    return True


def _machine_digest() -> str:
    """Return a digest that two machines share only if they do arithmetic in the same way."""
    numpy_targets = {
        dispatch["current"]
        for signatures in np.lib.introspect.opt_func_info().values()
        for dispatch in signatures.values()
    }
    thread_pools = [
        f"{pool.get('architecture')} {pool['num_threads']}"
        for pool in threadpoolctl.threadpool_info()
    ]
    facts = [
        platform.machine(),
        platform.libc_ver(),
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
        (numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.NUMBA_NUM_THREADS),
        sorted(numpy_targets),
        sorted(thread_pools),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
