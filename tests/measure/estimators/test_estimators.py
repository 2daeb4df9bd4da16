import bz2
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cidflow
from cidflow import Sweep
from cidflow.measure.estimators import ESTIMATORS, estimate
from cidflow.measure.lz77 import suffix_array
from cidflow.models import Clg
from tests.helpers import assert_same_store, drive

texts = st.integers(1, 4).flatmap(lambda n: st.text("abcd"[:n], min_size=2, max_size=200))


def phrases(text, is_known):
    count = start = 0
    seen = set()
    while start < len(text):
        end = start + 1
        while end <= len(text) and is_known(text[start:end], text[: end - 1], seen):
            end += 1
        seen.add(text[start:end])
        count, start = count + 1, end
    return count


def test_the_published_example():
    assert [estimate("1001111011000010", name).factors for name in ("lz76", "lz78")] == [6, 8]


@given(texts)
def test_the_parsers_follow_their_definitions(text):
    lz76 = phrases(text, lambda word, before, seen: word in before)
    assert estimate(text, "lz76").factors == lz76
    assert (
        suffix_array.parse(np.array(bytearray(text.encode())), np.empty((0, 2), np.int32), 1)
        == lz76
    )
    assert estimate(text, "lz78").factors == phrases(text, lambda word, before, seen: word in seen)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_is_normalised_and_blind_to_labels(name):
    rng = np.random.default_rng(0)
    assert cidflow.cid(rng.random((256, 256)) < 0.5, name) == pytest.approx(1, abs=0.01)
    assert cidflow.cid(np.zeros((256, 256)), name) < 0.06
    grid = rng.choice(3, (40, 50), p=[0.7, 0.2, 0.1])
    assert cidflow.cid(grid, name) == cidflow.cid(np.array([900, 7, -3])[grid], name)
    assert cidflow.cid([0, 1], name) > 0
    assert {"Parsing", "Normalisation"} <= set(ESTIMATORS[name].__doc__.replace(":", " ").split())


def test_compressors_get_packed_bits():
    bits = np.random.default_rng(0).random(9001) < 0.1
    assert (
        cidflow.cid(bits, "bzip2", normalize=False)
        == 8 * len(bz2.compress(np.packbits(bits))) / 9001
    )


def test_block_entropy():
    text = "".join(np.random.default_rng(0).choice(list("abc"), 3000, p=[0.7, 0.2, 0.1]))
    words = Counter(text[i : i + 4] for i in range(len(text) - 3))  # 32 × 3^4 ≤ 3000 < 32 × 3^5
    assert cidflow.cid(text, "block") == pytest.approx(
        stats.entropy(list(words.values()), base=2) / 4
    )


def test_a_sweep_has_a_variable_for_each_estimator_even_one_added_later(tmp_path):
    def sweep(*estimators):
        return Sweep(Clg(size=300), density=[0.6], time=[0, 5], estimators=estimators)

    drive(sweep("lz77", "context", "lz78"), tmp_path / "at once")
    drive(sweep("context"), tmp_path / "later")
    assert {task.name[0] for task in drive(sweep("context", "lz78"), tmp_path / "later")} == {
        "compress-clg"
    }
    assert_same_store(tmp_path / "later", tmp_path / "at once")
    grid = cidflow.open_snapshots(tmp_path / "later", "clg").grid[0, 1, 0]
    found = cidflow.open_results(tmp_path / "later").cid_lz78[0, 0, 1, 0]
    assert found == cidflow.cid(grid.values, "lz78")
    with pytest.raises(cidflow.InputError, match='estimators: unknown estimator "contxt"'):
        sweep("contxt")
