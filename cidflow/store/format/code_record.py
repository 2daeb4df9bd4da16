"""What a store remembers of a model's rules, so that two physics never share a label."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

TrialSummary = list[list[list[float]]]
"""For each time of a trial run, and each of its arrays: a weighted mean, and its scale."""

_TOLERANCE = 1e-6
_NAMED = 4


@dataclass(frozen=True)
class CodeRecord:
    digests: dict[str, str]
    """Of each function and constant that a class uses, or of each file that a program does."""
    python: str = ""
    """The interpreter whose bytecode was digested, if any was."""
    value: float | None = None
    """The value of the control in the trial runs."""
    trials: dict[str, TrialSummary] = field(default_factory=dict)
    """By the kind of machine, since another processor may round otherwise."""
    accepted: int = 0
    """How many changes the user has let pass."""
    unlike_stored: bool = False
    """Whether they fail to give the snapshots of a store that knows no rules. It is not stored."""

    def change_from(self, old: "CodeRecord | None") -> str | None:
        """How these differ from the `old` ones, in words; None if there is no sign that they do."""
        if old is None:
            return "they do not give its first snapshots again" if self.unlike_stored else None
        # A name that only one has is a cache, or else the code that uses it has changed too.
        shared = self.digests.keys() & old.digests.keys() if self.python == old.python else ()
        if names := sorted(name for name in shared if self.digests[name] != old.digests[name]):
            more = ", ..." if len(names) > _NAMED else ""
            return f"there is a change in {', '.join(names[:_NAMED])}{more}"
        for machine in self.trials.keys() & old.trials.keys() if self.value == old.value else ():
            if not _agree(self.trials[machine], old.trials[machine]):
                return (
                    "a short trial run comes out otherwise, as it would after a change in a "
                    "library or a file that it uses"
                )
        return None

    def may_differ_from(self, old: "CodeRecord") -> bool:
        """Whether a trial disagrees that is no proof, as neither code nor machine compares."""
        return (
            self.python != old.python
            and bool(self.trials and old.trials)
            and not any(_agree(a, b) for a in self.trials.values() for b in old.trials.values())
        )

    def after(self, old: "CodeRecord | None") -> "CodeRecord":
        """What to remember now that these are run where the `old` ones were."""
        if old is None:
            return dataclasses.replace(self, unlike_stored=False)
        if self.change_from(old):
            return dataclasses.replace(self, accepted=old.accepted + 1)
        return CodeRecord(
            self.digests | (old.digests if self.python == old.python else {}),
            self.python,
            self.value if old.value is None else old.value,
            {**(self.trials if old.value in (None, self.value) else {}), **old.trials},
            old.accepted,
        )


def _agree(ours: Any, theirs: Any) -> bool:
    """As far as both trials got."""
    return all(
        len(one) == len(other)
        and all(
            abs(a - b) <= _TOLERANCE * scale for (a, scale), (b, _) in zip(one, other, strict=True)
        )
        for one, other in zip(ours, theirs, strict=False)
    )
