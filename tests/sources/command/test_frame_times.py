"""A program's output is stored only under a time that it can belong to."""

import sys
from pathlib import Path

import pytest

import cidflow
from cidflow import InputError, Sweep
from tests.helpers import drive, loaded

PROGRAM = Path(__file__).with_name("clock_program.py")
EVEN, UNEVEN = [0, 100, 200, 300], [0, 10, 100, 1000]
NO_RESTART = {"restart": []}

pytestmark = pytest.mark.filterwarnings("ignore:the command names no restart files")


def sweep_of(formula, times, arguments=None, **keys):
    """By default, the program is given those of {start} and {stop} that its formula uses."""
    if arguments is None:
        arguments = [name for name in ("start", "stop") if name in formula]
    command = [sys.executable, "-S", PROGRAM, formula, *(f"{n}={{{n}}}" for n in arguments)]
    table = {"kind": "command", "command": command, "output": "out.dump", "restart": "state"}
    models = {"sim": {**table, "read": {"bins": 4}, **keys}}
    return Sweep(models, control="noise", noise=[1], time=times)


def stored_times(store):
    results = loaded(store)
    return results.time[results.cid.notnull().values.ravel()].values.tolist()


def failures(store):
    return [item["traceback"] for item in cidflow.Job(store).status().to_dict()["failures"]]


@pytest.mark.parametrize(
    ("formula", "times", "keys"),
    [
        ("stop", UNEVEN, {}),
        ("0.005 * stop", UNEVEN, {}),
        ("5000 + 200 * stop", UNEVEN, {}),
        ("5000 + 200 * stop", UNEVEN[1:], {}),
        ("2 * (stop - start)", UNEVEN, {}),  # The clock restarts in each call.
        ("stop - start", EVEN, {}),
        ("stop - start", UNEVEN, {"longest_leg": 400}),
        ("stop or 5000", UNEVEN, {}),  # The clock is reset after a warm-up.
        ("max(stop - 1, 0)", UNEVEN, {}),
        ("stop and stop + 0.07", UNEVEN, {}),  # The last event comes just after the stop.
        ("0 * stop", UNEVEN, {}),
        ("calls + 0 * stop", UNEVEN, {}),  # a frame number
        ("None if stop else None", UNEVEN, {}),
        ("3 * stop", UNEVEN, NO_RESTART),
        ("7 * calls", EVEN, {}),
        ("5000 + 7 * calls", EVEN, {}),
        ("7 * calls", [0, 100, 300], {"longest_leg": 100}),
        ("None", EVEN, {}),
        ("calls and 10**calls", UNEVEN, {}),  # The program has its own list of times.
        ("7", [100], NO_RESTART),
        ("7", [0], NO_RESTART),
    ],
)
def test_output_that_can_be_right_is_stored(tmp_path, formula, times, keys):
    drive(sweep_of(formula, times, **keys), tmp_path, slice_seconds=1e-3)
    assert failures(tmp_path) == []
    assert stored_times(tmp_path) == times


@pytest.mark.parametrize(
    ("formula", "times", "keys", "right"),
    [
        ("100 * calls", UNEVEN, {}, [0]),
        ("100 * calls", [0, 100, 1000], {}, [0, 100]),
        ("100 * calls", EVEN, {"longest_leg": 75}, [0]),
        ("100 * (calls + 1)", EVEN, {}, []),  # The call for time 0 runs too.
        ("100 * (calls + 1)", [100], {}, []),
        ("100", EVEN, {}, []),
        ("None", UNEVEN, {}, []),
        ("100 * calls + 0 * stop", UNEVEN, {}, [0]),
        ("100 * calls + 0 * stop", [10, 1000], {}, []),
        ("100 + 0 * stop", UNEVEN, {}, []),
        ("100 + 0 * stop", EVEN, NO_RESTART, []),
        ("100 + 0 * stop", [0, 100], NO_RESTART, []),
        ("stop - start", EVEN, NO_RESTART, [0, 100]),
        ("min(stop, 200)", EVEN, {}, [0, 100, 200]),
        ("stop // 100 * 100", [0, 100, 250], {}, [0, 100]),  # No frame is written at the stop.
    ],
)
def test_output_that_cannot_be_right_is_refused(tmp_path, formula, times, keys, right):
    drive(sweep_of(formula, times, **keys), tmp_path, slice_seconds=1e-3)
    (failure,) = failures(tmp_path)
    assert "cannot be the snapshot at time" in failure
    assert stored_times(tmp_path) == right
    if right:
        grid = cidflow.open_snapshots(tmp_path, "sim").grid.load(scheduler="synchronous")
        assert grid.dropna("time", how="all").time.values.tolist() == right


@pytest.mark.parametrize(("times", "arguments"), [([0, 5], []), ([5, 9], []), ([0, 5], ["start"])])
def test_identical_calls_for_several_times_are_refused_at_once(times, arguments):
    with pytest.raises(InputError, match=r"has no \{stop\} and no restart files"):
        sweep_of("100", times, arguments, **NO_RESTART)


def test_running_a_refused_sweep_again_stores_nothing_more(tmp_path):
    for _ in range(2):
        drive(sweep_of("100 * (calls + 1)", EVEN), tmp_path)
        assert stored_times(tmp_path) == []


def test_an_extension_cannot_repeat_the_same_call(tmp_path):
    drive(sweep_of("None", [100], **NO_RESTART), tmp_path)
    drive(sweep_of("None", [200], **NO_RESTART), tmp_path)
    assert "has no {stop} and no restart files" in failures(tmp_path)[0]
    assert stored_times(tmp_path) == [100]


def test_another_failure_does_not_hold_back_the_first_snapshots(tmp_path):
    drive(sweep_of("2 * stop if stop < 100 else 1 / 0", UNEVEN), tmp_path)
    assert "ZeroDivisionError" in failures(tmp_path)[0]
    assert stored_times(tmp_path) == [0, 10]
