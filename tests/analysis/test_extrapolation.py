import numpy as np
import pytest

import cidflow
from cidflow import InputError, Sweep, analysis, exact
from tests.helpers import drive


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    store = tmp_path_factory.mktemp("sizes")
    models = {
        "line": {"kind": "bernoulli", "size": [2**10, 2**12, 2**14, 2**16, 2**18]},
        "square": {"kind": "bernoulli", "size": [32, 64], "dimensions": 2},
        "clg-absorbing": {"size": 2**14},
        "clg": {"size": 2**14, "time": [0, 1e5], "density": [0.3, 0.45]},
    }
    drive(Sweep(models, density=[0, 0.3, 0.45], seed=4), store)
    return cidflow.open_results(store)


def test_an_exact_line_is_recovered_from_the_largest_sizes(results):
    scale = np.log2(np.log2(results.sites)) / np.log2(results.sites)
    raw = (0.7 * (1 + 1.5 * scale) + (results.sites == 2**10)).where(results.done)
    line = results.assign(cid_raw=raw)
    limit = analysis.extrapolate(line, sizes=4).sel(model="line")
    np.testing.assert_allclose([limit.fitted, limit.rate], [[0.7] * 3, [1.5] * 3])
    np.testing.assert_allclose(analysis.effective_rate(line, 0.7).sel(model="square-size-64"), 1.5)


def test_bernoulli_extrapolates_to_its_entropy(results):
    limits = analysis.extrapolate(results)
    assert limits.model.values.tolist() == ["clg", "clg-absorbing", "line", "square"]
    assert limits.fitted.sel(model="square").isnull().all()
    line, entropy = limits.sel(model="line", density=0.3), exact.bernoulli_entropy(0.3)
    assert line.normalized == pytest.approx(entropy, rel=0.02)
    assert abs(line.fitted - entropy) < 2 * line.fitted_error < 0.6 * entropy
    rate = analysis.effective_rate(results, exact.bernoulli_entropy(results.density))
    assert 1.3 < rate.sel(model="line-size-262144", density=0.3) < 2  # below Savari's bound
    assert rate.sel(density=0).isnull().all()


def test_the_gap_to_a_reference_is_taken_at_each_ones_last_time(results):
    gap = analysis.ordering_gap(results, "clg", "clg-absorbing")
    assert gap.density.values.tolist() == [0.3, 0.45]
    point = results.cid.sel(density=0.45).mean("seed")
    expected = point.sel(model="clg-absorbing", time=0) - point.sel(model="clg", time=1e5)
    assert gap.gap.sel(density=0.45) == pytest.approx(float(expected))
    assert (gap.gap > 3 * gap.gap_error).all()
    with pytest.raises(InputError, match="CID depends on size"):
        analysis.ordering_gap(results, "clg", "line-size-1024")
