"""Snapshots that are not to be kept: measured by the task that makes them, and never written.

Their values are noted in the run's checkpoint or leg, where they may outlive a change of the
measurement. So each is noted under its name and a digest of its definition.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cidflow.sources.base import TAG
from cidflow.store.manifest import MEASURED


@dataclass(frozen=True)
class Tags:
    keys: dict[str, str]
    """Under which each variable is noted."""

    @classmethod
    def of(cls, variables: Mapping[str, Mapping[str, Any]]) -> "Tags":
        """From the attributes of the further variables."""
        keys = {name: name + TAG for name in MEASURED}
        for name, attrs in variables.items():
            definition = json.dumps(attrs, sort_keys=True).encode()
            keys[name] = name + TAG + hashlib.sha256(definition).hexdigest()[:8]
        return cls(keys)

    def put_on(self, values: Mapping[str, float]) -> dict[str, float]:
        return {self.keys[name]: float(value) for name, value in values.items()}

    def take_off(self, noted: Mapping[str, float]) -> dict[str, float]:
        """The observables, and those of the measured values that still hold."""
        observables = {key: value for key, value in noted.items() if TAG not in key}
        return observables | {name: noted[key] for name, key in self.keys.items() if key in noted}
