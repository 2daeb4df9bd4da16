"""The rules for rejecting workers, with no cluster."""

from pathlib import Path

import pytest

from cidflow.clusters import worker_checks
from cidflow.core.version import code_identifier

ONE, OTHER = Path("/one/driver/lease"), Path("/other/driver/lease")
BOTH = frozenset([ONE, OTHER])


@pytest.mark.parametrize(
    ("cached", "leases", "seconds", "blamed"),
    [
        (False, BOTH, 4, False),
        (False, BOTH, 20, True),
        (True, BOTH, 60, False),
        (True, BOTH, 300, True),
        (False, {ONE}, 300, False),  # The other's own driver has lost its store.
    ],
)
def test_when_a_worker_is_blamed_for_a_store(monkeypatch, cached, leases, seconds, blamed):
    health, leases = worker_checks.WorkerHealth(), frozenset(leases)
    for now in 0, seconds:
        monkeypatch.setattr(worker_checks.time, "monotonic", lambda now=now: now)
        reply = "host", code_identifier(), {str(OTHER): cached}, None
        health.record_probe({"w": reply}, probed=BOTH, active=leases)
        health.forget_departed(["w"], leases)
    assert [error.lease for _, error, _ in health.pop_rejections()] == [OTHER] * blamed
