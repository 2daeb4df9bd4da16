"""What has gone wrong with a cluster's jobs: how long to wait before the next, and when to stop."""

import math
import time

from cidflow.clusters.batch import Refused, Unanswered

_LONGEST_PAUSE_SECONDS = 300.0
_LONGEST_LOSS_PAUSE_SECONDS = 60.0
_LOSS_MEMORY_SECONDS = 300.0
_FIRST_OUTAGE_SECONDS = 300.0
_OUTAGE_SECONDS = 3600.0
_FAILED_STARTS = 3


class Troubles:
    def __init__(self) -> None:
        self._last: BaseException | None = None
        self._count, self._since, self._paused_until = 0, math.inf, 0.0
        self._proven = False
        self._losses: list[tuple[float, str]] = []

    @property
    def paused(self) -> bool:
        return time.monotonic() < self._paused_until

    @property
    def notice(self) -> str:
        if self._last is not None:
            line = str(self._last).splitlines()[0]
            return line.replace("The end of its log,", "See").rstrip(":")
        return next((why for _, why in reversed(self.recent_losses())), "")

    def note(self, error: BaseException) -> None:
        """A job was not accepted, or brought no worker that is fit."""
        self._last, self._count = error, self._count + 1
        self._since = min(self._since, time.monotonic())
        self._pause(self._count, _LONGEST_PAUSE_SECONDS)

    def note_loss(self, why: str) -> None:
        """A job that had worked came to grief. That the next one connects does not clear this."""
        self._losses = [*self.recent_losses(), (time.monotonic(), why)]
        self._pause(len(self._losses), _LONGEST_LOSS_PAUSE_SECONDS)

    def note_answer(self) -> None:
        if isinstance(self._last, Unanswered):
            self.forget()

    def note_success(self) -> None:
        self._proven = True
        self.forget()

    def forget(self) -> None:
        if self._last is not None:
            self._last, self._count, self._since, self._paused_until = None, 0, math.inf, 0.0

    def hopeless(self, accepted: bool, starting: bool) -> str | None:
        """Why to give up, if so; given whether any job is `accepted`, and any `starting`.

        Settings that have never worked are wrong. Those that have get an hour to recover.
        """
        if (last := self._last) is None:
            return None
        if self._proven or isinstance(last, Unanswered):
            patience = _OUTAGE_SECONDS if self._proven else _FIRST_OUTAGE_SECONDS
            hopeless = not accepted and time.monotonic() - self._since > patience
        elif isinstance(last, Refused):
            hopeless = not accepted  # If some were, the site caps their number.
        else:
            hopeless = self._count >= _FAILED_STARTS or not starting
        if hopeless:
            self.forget()
        return str(last) if hopeless else None

    def recent_losses(self) -> list[tuple[float, str]]:
        return [loss for loss in self._losses if time.monotonic() - loss[0] < _LOSS_MEMORY_SECONDS]

    def _pause(self, count: int, longest: float) -> None:
        self._paused_until = time.monotonic() + min(2.0 ** min(count, 10), longest)
