"""Checks that a program's output can be the snapshot at the time that was requested.

The program's clock may have another unit than the sweep's, may have an offset, and may restart in
each call. So the time that a frame states is judged against the times of the run's earlier frames.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cidflow.core.errors import CidflowError
from cidflow.store.segments import Segment

NO_STOP_AND_NO_RESTART = (
    "the command has no {stop} and no restart files, so it would give the same output for several "
    "times; pass {stop} to the program, or ask for a single time"
)

_WRITE_AT_STOP_ADVICE = (
    "have the program run until {stop} and write its last frame then, with that time in any unit"
)

_PRINTED_PRECISION = 1e-5
"""The relative error of a stated time, which may have been printed with only six digits."""

_SEGMENT_TOLERANCE = 0.03
"""The fraction of its segment by which a frame may be off. Event-driven programs stop inexactly."""

_ELAPSED_TOLERANCE = 0.001
"""A further allowance, as a fraction of the elapsed time, for segments that are short beside it."""

_MAX_FURTHER_TOLERANCE = 0.25
"""The limit of that further allowance, as a fraction of the segment."""

_RECENT_READINGS = 4
"""The number of latest readings that are fitted together with the run's first one."""

_READINGS_TO_CONFIRM = 3
"""The number of readings that confirm an inexact clock. Any two fit some unit and offset."""


class FrameTimeError(CidflowError):
    """A call's output cannot be the snapshot at the requested time."""


@dataclass(frozen=True)
class ClockReading:
    """The time that a call's output stated, beside the segment that the call was to run."""

    number: int
    """The number of the segment, which is how many calls came before it."""
    start: float
    stop: float
    frame_time: float
    """The stated time, by the program's clock. `start` and `stop` are in the sweep's time."""

    @property
    def is_exact(self) -> bool:
        """Whether the stated time is the requested one, as far as printed digits can tell."""
        return _is_same_time(self.frame_time, self.stop)


@dataclass(frozen=True, kw_only=True)
class Timing:
    """What a command's table implies about how the program keeps time."""

    knows_stop: bool
    """Whether {stop} is in the command, or in the name of its output or of a restart file."""
    knows_start: bool
    """Whether {start} is in any of those places."""
    has_restart: bool
    """Whether the table lists restart files."""

    def repeats_output(self, times: Sequence[float]) -> bool:
        """Return whether the calls for two of these times would differ only in their seed."""
        if self.knows_stop or self.has_restart or len(set(times)) < 2:
            return False
        return not self.knows_start or 0 in times  # The first two calls both start at 0.

    def rejection_reason(
        self,
        readings: Sequence[ClockReading],
        *,
        is_timed: bool,
        stops: Sequence[float],
        has_zero: bool,
    ) -> str | None:
        """Return why the latest output cannot be stored under its time, or None if it can.

        Parameters
        ----------
        readings
            The run's readings so far.
        is_timed
            Whether the latest output states a time. If so, the last reading is that output's.
        stops
            The ends of all the run's segments after the first, past and planned. They are not
            needed if the program is told {stop}.
        has_zero
            Whether the run has a snapshot at time 0.
        """
        continues_run = self.has_restart or self.knows_start
        if not self.knows_stop and continues_run and not _are_evenly_spaced(stops):
            # Only a program with its own list of times can be right, and its output must show it.
            if is_timed and readings[-1].is_exact:
                return None
            return (
                "the command has no {stop}, so each call runs equally long, but the legs are of "
                "different lengths; pass {stop} to the program, or space the times evenly from 0"
            )
        if not is_timed or len(readings) < 2 or self._are_frame_numbers(readings):
            return None

        setup_time = readings[0].frame_time if readings[0].stop == 0 else None
        if setup_time and self._first_call_advanced(setup_time, readings[-1], has_zero):
            return (
                f"the call for time 0 already ran to the program's time {setup_time:g}, a whole "
                "leg; pass {stop} to the program, and have it only set up when that is 0"
            )
        if self._is_consistent(readings, setup_time):
            return None
        earlier = ", ".join(
            f"{reading.frame_time:g} at {reading.stop:g}" for reading in readings[-4:-1]
        )
        return f"its earlier frames were of time {earlier}; {_WRITE_AT_STOP_ADVICE}"

    def _are_frame_numbers(self, readings: Sequence[ClockReading]) -> bool:
        """Return whether the stated times are only a dummy value or a count of frames."""
        times = [reading.frame_time for reading in readings]
        if not any(times):
            return True
        steps = {later - earlier for earlier, later in itertools.pairwise(times)}
        return self.knows_stop and times[0] in (0, 1, 2) and (steps == {1} or set(times) == {1})

    def _first_call_advanced(self, setup_time: float, latest: ClockReading, has_zero: bool) -> bool:
        """Return whether the call for time 0 ran as long as the others, as with a fixed length."""
        if latest.is_exact and not has_zero:
            return False
        repeats_setup_time = _is_same_time(latest.frame_time, setup_time)
        if not self.has_restart:
            return has_zero and repeats_setup_time
        accumulates_setup_time = _is_same_time(latest.frame_time, setup_time * (latest.number + 1))
        return not self.knows_stop and (repeats_setup_time or accumulates_setup_time)

    def _is_consistent(self, readings: Sequence[ClockReading], setup_time: float | None) -> bool:
        """Return whether one clock explains the first and the latest readings after time 0."""
        sample = [reading for reading in readings if reading.stop > 0]
        if len(sample) > _RECENT_READINGS:
            sample = [sample[0], *sample[-_RECENT_READINGS:]]
        if len(sample) == 1:
            return True
        if _fits_linear_clock(sample, [reading.stop for reading in sample], setup_time):
            return True
        # The clock may restart in each call. Without restart files, the run itself would restart.
        lengths = [reading.stop - reading.start for reading in sample]
        return self.has_restart and _fits_linear_clock(sample, lengths, setup_time)


def clock_readings(segments: Sequence[Segment]) -> list[ClockReading]:
    """Return a reading for each of a run's segments whose output stated a time.

    A segment is left out if its predecessor is missing, since its start is then unknown.
    """
    starts = {0: 0.0} | {segment.number + 1: segment.stop for segment in segments}
    return [
        ClockReading(segment.number, starts[segment.number], segment.stop, segment.frame_time)
        for segment in segments
        if segment.frame_time is not None and segment.number in starts
    ]


def is_clock_confirmed(readings: Sequence[ClockReading]) -> bool:
    """Return whether the program's clock is known well enough to report the snapshots so far."""
    return len(readings) >= _READINGS_TO_CONFIRM or all(reading.is_exact for reading in readings)


def _is_same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_PRINTED_PRECISION)


def _are_evenly_spaced(stops: Sequence[float]) -> bool:
    """Return whether the stops are the consecutive multiples of the first."""
    return all(_is_same_time(stop, count * stops[0]) for count, stop in enumerate(stops, 1))


def _fits_linear_clock(
    readings: Sequence[ClockReading], elapsed: Sequence[float], setup_time: float | None
) -> bool:
    """Return whether the stated times are ``offset + unit * elapsed``, for a plausible offset.

    `elapsed` has, for each reading, the sweep's time since the program's clock is supposed to have
    started. `setup_time` is the time that the call for time 0 stated, if any.
    """
    frame_times = [reading.frame_time for reading in readings]
    shortest, time_at_shortest = min(zip(elapsed, frame_times, strict=True))
    longest, time_at_longest = max(zip(elapsed, frame_times, strict=True))
    offsets = [0.0, time_at_longest - longest]  # The second is for a clock in the sweep's unit.
    if setup_time is not None:
        offsets.append(setup_time)
    elif longest > shortest:  # Extrapolate the line through the two extremes.
        rise = time_at_longest - time_at_shortest
        offsets.append(time_at_shortest - shortest * rise / (longest - shortest))

    def fits_with(offset: float) -> bool:
        unit = (time_at_longest - offset) / longest
        return unit > 0 and all(
            abs(reading.frame_time - offset - unit * duration)
            <= unit * _tolerance(reading, longest) + _PRINTED_PRECISION * abs(reading.frame_time)
            for reading, duration in zip(readings, elapsed, strict=True)
        )

    return any(fits_with(offset) for offset in offsets)


def _tolerance(reading: ClockReading, elapsed: float) -> float:
    """Return how far from its stop a segment's last frame may be, in the sweep's unit of time."""
    length = reading.stop - reading.start
    further_allowance = min(_ELAPSED_TOLERANCE * elapsed, _MAX_FURTHER_TOLERANCE * length)
    return _SEGMENT_TOLERANCE * length + further_allowance
