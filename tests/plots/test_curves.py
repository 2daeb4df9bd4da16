import matplotlib.pyplot as plt
import numpy as np
import pytest

import cidflow
from cidflow import plots


def test_curves_are_the_means_over_seeds(reference):
    results, (_, ax) = cidflow.open_results(reference), plt.subplots()
    assert plots.cid_curves(results, "manna", times=[1, 95], ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["1", "100"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("density", "CID")
    expected = results.cid.sel(model="manna", time=100, density=[0.6, 0.8, 0.9]).mean("seed")
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.c_[expected.density, expected])


def test_a_selection_can_be_drawn(reference):
    results = cidflow.open_results(reference).sel(model="clg", seed=0, time=10)
    assert len(plots.overview(results).axes[0].lines) == 1


def test_what_cannot_be_drawn(reference):
    results = cidflow.open_results(reference)
    with pytest.raises(cidflow.InputError, match="one of clg, manna"):
        plots.cid_curves(results)
    with pytest.raises(cidflow.InputError, match="nothing to draw"):
        plots.overview(results.where(results.cid < 0))
