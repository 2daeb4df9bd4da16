"""The fingerprint of a user's model or program, as a store records it.

It is compared whenever a store is resumed or extended, so that the results of two different sets
of rules never share a label.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

TrialSummary = list[list[list[float]]]
"""For each time of a trial run, and each of its arrays: a weighted mean, and its scale."""

_TRIAL_TOLERANCE = 1e-6
"""The difference between two trial means, relative to their scale, that counts as rounding."""

_MAX_NAMES_IN_MESSAGE = 4


@dataclass(frozen=True)
class CodeRecord:
    """Digests of a model's code, and summaries of short trial runs of it."""

    digests: dict[str, str]
    """The digest of each function and constant that a class uses, or of each file of a program."""
    python: str = ""
    """The interpreter whose bytecode was digested, or "" if no bytecode was."""
    value: float | None = None
    """The value of the control in the trial runs."""
    trials: dict[str, TrialSummary] = field(default_factory=dict)
    """A trial for each kind of machine, since another processor may round differently."""
    accepted: int = 0
    """The number of changes that the user has accepted."""
    unlike_stored: bool = False
    """Whether the code fails to reproduce the snapshots of a store that has no record to compare.

    This attribute is not stored.
    """

    def to_table(self) -> dict[str, Any]:
        """Return the JSON table that is stored."""
        return {
            "digests": self.digests,
            "python": self.python,
            "value": self.value,
            "trials": self.trials,
            "accepted": self.accepted,
        }

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "CodeRecord":
        """Read a table that `to_table` wrote. Raise ValueError if it has an unknown key."""
        record = cls(
            digests=table["digests"],
            python=table.get("python", ""),
            value=table.get("value"),
            trials=table.get("trials", {}),
            accepted=table.get("accepted", 0),
        )
        if unknown := table.keys() - record.to_table().keys():
            raise ValueError(f"unknown key {min(unknown)!r}")
        return record

    def change_from(self, old: "CodeRecord | None") -> str | None:
        """Describe how the code differs from the `old` record, or return None if nothing shows."""
        if old is None:
            return "they do not give its first snapshots again" if self.unlike_stored else None
        if names := self._changed_names(old):
            ellipsis = ", ..." if len(names) > _MAX_NAMES_IN_MESSAGE else ""
            return f"there is a change in {', '.join(names[:_MAX_NAMES_IN_MESSAGE])}{ellipsis}"
        if self._has_changed_trial(old):
            return (
                "a short trial run comes out otherwise, as it would after a change in a "
                "library or a file that it uses"
            )
        return None

    def may_differ_from(self, old: "CodeRecord") -> bool:
        """Return whether the trials hint at a change that cannot be proved.

        That is so if the interpreters differ, which makes the digests incomparable, and no trial
        agrees with any old one, which another processor could also explain.
        """
        if self.python == old.python or not (self.trials and old.trials):
            return False
        return not any(
            _trials_agree(new_trial, old_trial)
            for new_trial in self.trials.values()
            for old_trial in old.trials.values()
        )

    def after(self, old: "CodeRecord | None") -> "CodeRecord":
        """Return the record to store when this code continues a model whose record was `old`.

        An accepted change replaces the old record. Otherwise the two are merged, and the old one
        wins where both have an entry.
        """
        if old is None:
            return dataclasses.replace(self, unlike_stored=False)
        if self.change_from(old):
            return dataclasses.replace(self, accepted=old.accepted + 1)
        comparable_digests = old.digests if self.python == old.python else {}
        comparable_trials = self.trials if old.value in (None, self.value) else {}
        return CodeRecord(
            digests=self.digests | comparable_digests,
            python=self.python,
            value=self.value if old.value is None else old.value,
            trials=comparable_trials | old.trials,
            accepted=old.accepted,
        )

    def _changed_names(self, old: "CodeRecord") -> list[str]:
        """Return the sorted names whose digests differ, if the digests can be compared at all."""
        if self.python != old.python:
            return []
        # A name that only one record has is a cache, or else the code that uses it has changed too.
        shared = self.digests.keys() & old.digests.keys()
        return sorted(name for name in shared if self.digests[name] != old.digests[name])

    def _has_changed_trial(self, old: "CodeRecord") -> bool:
        """Return whether a trial differs from one with the same control and kind of machine."""
        if self.value != old.value:
            return False
        machines = self.trials.keys() & old.trials.keys()
        return not all(_trials_agree(self.trials[name], old.trials[name]) for name in machines)


def _trials_agree(first: TrialSummary, second: TrialSummary) -> bool:
    """Return whether two trials agree at all the times that both have reached."""
    for first_arrays, second_arrays in zip(first, second, strict=False):
        if len(first_arrays) != len(second_arrays):
            return False
        for (mean, scale), (other_mean, _) in zip(first_arrays, second_arrays, strict=True):
            is_close = abs(mean - other_mean) <= _TRIAL_TOLERANCE * scale  # False for NaN.
            if not is_close:
                return False
    return True
