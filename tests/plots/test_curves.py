import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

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


def test_an_average_over_time_is_given_no_time(reference):
    legend = plots.cid_curves(cidflow.open_results(reference).mean("time"), "manna").get_legend()
    assert [text.get_text() for text in legend.texts] == ["seeds: ± 1 SD"]
    assert not legend.get_title().get_text()


def test_what_cannot_be_drawn(reference):
    results = cidflow.open_results(reference)
    with pytest.raises(cidflow.InputError, match="one of clg, manna"):
        plots.cid_curves(results)
    with pytest.raises(cidflow.InputError, match="nothing to draw"):
        plots.overview(results.where(results.cid < 0))


def test_models_that_share_a_label_are_never_taken_for_one(reference):
    first = cidflow.open_results(reference).sel(model=["manna"]).load()
    second = first.assign(cid=first.cid + 1)
    joined = xr.concat([first, second], "model", data_vars="all")
    for given, labels in [
        (joined, ["manna (1)", "manna (2)"]),
        ({"old": first, "new": second}, ["manna (old)", "manna (new)"]),
        ([reference, second], ["manna (small.zarr)", "manna"]),
    ]:
        lines = plots.compare(given, ["manna"]).lines
        assert [line.get_label() for line in lines] == labels
        np.testing.assert_allclose(lines[1].get_ydata() - lines[0].get_ydata(), 1)
    for function in (plots.cid_curves, plots.relaxation_curves):
        with pytest.raises(cidflow.InputError, match='2 models have the label "manna"'):
            function(joined, "manna")
    with pytest.raises(cidflow.InputError, match="2 models have the label"):
        cidflow.analysis.ordering_gap(joined, "manna", "manna")
    low, high = (ax.lines[-1].get_ydata() for ax in plots.overview(joined).axes)
    np.testing.assert_allclose(high - low, 1)


def test_models_are_compared_at_their_last_times(reference):
    results = cidflow.open_results(reference)
    line = plots.compare(results).lines[0]
    expected = results.cid.sel(model="clg", time=100).mean("seed")[:2]
    assert line.get_label() == "clg"
    np.testing.assert_allclose(line.get_ydata(), expected)
