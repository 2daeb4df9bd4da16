"""Whether a program's output can be the snapshot at the time that was requested.

The program's clock may have another unit than the sweep's, may have an offset, and may restart in
each call. So a frame's time is judged against the times of the run's earlier frames.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cidflow.core.errors import CidflowError

NO_STOP_AND_NO_RESTART = (
    "the command has no {stop} and no restart files, so it would give the same output for several "
    "times; pass {stop} to the program, or ask for a single time"
)

_PRINTED_PRECISION = 1e-5  # relative; a time may be printed with six digits
_LEG_TOLERANCE = 0.03  # of a leg; an event-driven program stops a little early or late
# A leg that is very short, compared with the time so far, may be off by more.
_ELAPSED_TOLERANCE, _SHORT_LEG_TOLERANCE = 0.001, 0.25
_RECENT_READINGS = 4
_READINGS_TO_CONFIRM = 3  # Any two times fit some unit and offset.

_WRITE_AT_STOP = (
    "have the program run until {stop} and write its last frame then, with that time in any unit"
)


class WrongFrameTime(CidflowError):
    """A call's output cannot be the snapshot at the requested time."""


@dataclass(frozen=True)
class Reading:
    """The time that a call's output stated, beside the leg that the call was to run."""

    number: int
    """How many calls came before."""
    start: float
    stop: float
    frame_time: float

    @property
    def is_exact(self) -> bool:
        return math.isclose(self.frame_time, self.stop, rel_tol=_PRINTED_PRECISION)


@dataclass(frozen=True)
class Timing:
    """What a command's table says about how the program keeps time."""

    knows_stop: bool
    """Whether {stop} is in the command, or in the name of its output or of a restart file."""
    knows_start: bool
    has_restart: bool

    def repeats_output(self, times: Sequence[float]) -> bool:
        """Whether the calls for two of these times would be the same, apart from their seed."""
        if self.knows_stop or self.has_restart or len(set(times)) < 2:
            return False
        return not self.knows_start or 0 in times  # The first two calls both start at 0.

    def objection(
        self, readings: Sequence[Reading], is_timed: bool, stops: Sequence[float], has_zero: bool
    ) -> str | None:
        """Why the latest output cannot be stored under its time; None if it can.

        Parameters
        ----------
        readings
            Those of the run so far. If the latest output `is_timed`, the last is its own.
        stops
            The ends of all the run's legs after the first, past and planned.
        has_zero
            Whether the run has a snapshot at time 0.
        """
        continues = self.has_restart or self.knows_start
        if not self.knows_stop and continues and not _are_evenly_spaced(stops):
            # Only a program with its own list of times can be right, and its output must show it.
            if is_timed and readings[-1].is_exact:
                return None
            return (
                "the command has no {stop}, so each call runs equally long, but the legs are of "
                "different lengths; pass {stop} to the program, or space the times evenly from 0"
            )
        if not is_timed or len(readings) < 2 or self._are_frame_numbers(readings):
            return None
        first, latest = readings[0], readings[-1]
        setup_time = first.frame_time if first.stop == 0 else None
        if setup_time and self._first_call_ran(setup_time, latest, has_zero):
            return (
                f"the call for time 0 already ran to the program's time {setup_time:g}, a whole "
                "leg; pass {stop} to the program, and have it only set up when that is 0"
            )
        legs = [reading for reading in readings if reading.stop > 0]
        legs = [*legs[:-_RECENT_READINGS][:1], *legs[-_RECENT_READINGS:]]
        clocks = [[leg.stop for leg in legs]]
        if self.has_restart:  # Otherwise a clock that restarts means a run that restarts.
            clocks.append([leg.stop - leg.start for leg in legs])
        if len(legs) == 1 or any(_fits(legs, elapsed, setup_time) for elapsed in clocks):
            return None
        earlier = ", ".join(f"{r.frame_time:g} at {r.stop:g}" for r in readings[-4:-1])
        return f"its earlier frames were of time {earlier}; {_WRITE_AT_STOP}"

    def _are_frame_numbers(self, readings: Sequence[Reading]) -> bool:
        """Whether the stated times are a placeholder or a count of frames, and so say nothing."""
        times = [reading.frame_time for reading in readings]
        if not any(times):
            return True
        steps = {later - earlier for earlier, later in itertools.pairwise(times)}
        return self.knows_stop and times[0] in (0, 1, 2) and (steps == {1} or set(times) == {1})

    def _first_call_ran(self, setup_time: float, latest: Reading, has_zero: bool) -> bool:
        """Whether the call for time 0 ran as long as the others, as with a fixed run length."""

        def ended_at(time: float) -> bool:
            return math.isclose(latest.frame_time, time, rel_tol=_PRINTED_PRECISION)

        if latest.is_exact and not has_zero:
            return False
        if not self.has_restart:
            return has_zero and ended_at(setup_time)
        shifted = ended_at(setup_time) or ended_at(setup_time * (latest.number + 1))
        return shifted and not self.knows_stop


def is_confirmed(readings: Sequence[Reading]) -> bool:
    """Whether the program's clock is known well enough to report the snapshots so far."""
    return len(readings) >= _READINGS_TO_CONFIRM or all(reading.is_exact for reading in readings)


def _are_evenly_spaced(stops: Sequence[float]) -> bool:
    return all(
        math.isclose(stop, count * stops[0], rel_tol=_PRINTED_PRECISION)
        for count, stop in enumerate(stops, 1)
    )


def _fits(legs: Sequence[Reading], elapsed: Sequence[float], setup_time: float | None) -> bool:
    """Whether the frames' times are ``offset + unit * elapsed``, for a plausible offset."""
    times = [leg.frame_time for leg in legs]
    shortest, its_time = min(zip(elapsed, times, strict=True))
    longest, latest_time = max(zip(elapsed, times, strict=True))
    offsets = [0.0, latest_time - longest]  # The second is for a clock in the sweep's own unit.
    if setup_time is not None:
        offsets.append(setup_time)
    elif longest > shortest:
        offsets.append(its_time - shortest * (latest_time - its_time) / (longest - shortest))

    def fits(offset: float) -> bool:
        unit = (latest_time - offset) / longest
        return unit > 0 and all(
            abs(leg.frame_time - offset - unit * duration)
            <= unit * _tolerance(leg, longest) + _PRINTED_PRECISION * abs(leg.frame_time)
            for leg, duration in zip(legs, elapsed, strict=True)
        )

    return any(map(fits, offsets))


def _tolerance(leg: Reading, elapsed: float) -> float:
    """How far from its stop a leg's last frame may be, in the sweep's unit of time."""
    length = leg.stop - leg.start
    return _LEG_TOLERANCE * length + min(
        _ELAPSED_TOLERANCE * elapsed, _SHORT_LEG_TOLERANCE * length
    )
