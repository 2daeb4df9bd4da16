"""The names that users may give to labels, controls, parameters and variables."""

import re
from collections.abc import Collection
from typing import Any

from cidflow.core.errors import InputError

_LABEL = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.+-]{0,98}[A-Za-z0-9_])?")
_IN_RESULTS = {"model", "time", "seed", "kind", "sites", "done", "grid", "cid", "factors"}
# The keys of a sweep and of its models' tables, and the dimensions that snapshots and analyses add.
_NO_CONTROL = {
    *("control", "models", "estimators", "measurements", "keep", "until", "film", "quantization"),
    *("command", "parameters", "inputs", "restart", "output", "read", "pattern", "folder"),
    *("timeout", "longest_leg", "positions", "stream", "start", "stop"),
    *("particle", "axis", "frame", "side", "box"),
}


def check_label(label: Any) -> None:
    if not isinstance(label, str) or not _LABEL.fullmatch(label) or label.lower() == "zarr.json":
        raise InputError(
            f"the label {label!r} cannot name a folder in the store; use up to 100 letters, "
            'digits and "_.+-", with a letter or digit at each end'
        )


def check_name(name: Any, what: str, taken: Collection[str] = (), *, cid: bool = False) -> None:
    """Refuse what cannot be an array of a store. Only a `cid` may start with ``cid_``."""
    if not (isinstance(name, str) and name.isidentifier() and not name.startswith("__")):
        raise InputError(f"{name!r} cannot name {what}; use letters, digits and underscores")
    if name in (*_IN_RESULTS, *taken, "cid_raw") or (name.startswith("cid_") and not cid):
        raise InputError(f'"{name}" cannot name {what}, as it has another meaning')


def check_control_name(name: Any) -> None:
    check_name(name, "the control", _NO_CONTROL)
