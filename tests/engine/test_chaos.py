import pytest

from tests.engine.chaos import run_chaos


@pytest.mark.slow
def test_random_kills_and_late_duplicates_change_no_value(tmp_path):
    kills, compared, differing, damage = run_chaos(tmp_path, least_kills=12, seed=1)
    assert set(kills) >= {"worker", "driver", "driver, extending"}
    assert compared > 10_000
    assert (differing, damage) == (0, [])
