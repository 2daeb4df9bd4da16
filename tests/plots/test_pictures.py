import matplotlib.colors
import numpy as np
import pytest

import cidflow
from cidflow import Sweep, analysis, plots
from cidflow.models import RandOrg
from cidflow.plots.style import VERMILION
from tests.analysis.synthetic import results_of
from tests.helpers import drive

RED = matplotlib.colors.to_rgba(VERMILION)
POINT = {"density": 0.6, "time": 1, "seed": 0}


@pytest.mark.parametrize(("model", "sites"), [("clg", 500), ("manna", 576)])
def test_as_many_sites_are_red_as_are_active(reference, model, sites):
    ax = plots.snapshot(cidflow.open_snapshots(reference, model).sel(POINT))
    activity = cidflow.open_results(reference).activity.sel(model=model, **POINT)
    assert (
        (ax.images[0].get_array() == RED).all(axis=-1).sum() == round(sites * float(activity)) > 0
    )


def test_as_many_disks_are_red_as_are_active(tmp_path):
    drive(Sweep(RandOrg(size=10), density=[0.6, 0.7], time=[1]), tmp_path)
    stack = cidflow.open_snapshots(tmp_path, "randorg")
    colours = plots.snapshot(stack.sel(POINT)).collections[0].get_facecolor()
    assert len(colours) == 60
    assert (colours == RED).all(axis=1).mean() == cidflow.open_results(tmp_path).activity.sel(POINT)
    with pytest.raises(cidflow.InputError, match="several along density"):
        plots.snapshot(stack)


def test_fits_lie_on_the_data_that_they_fit():
    density, time = [0.4, 0.44, 0.46, 0.48, 0.49], np.geomspace(1, 1e5, 30)
    results = results_of(lambda x, t: np.exp(-t * (0.5 - x) ** 1.5) * t**-0.2, density, time)
    fits = analysis.relaxation_times(results)
    t, y = plots.relaxation_curves(results, at=[0.46], fits=fits).lines[1].get_data()
    np.testing.assert_allclose(y, np.exp(-t * 0.04**1.5) * t**-0.2, atol=1e-6)
    ax = plots.slowing_down(fits, analysis.critical_exponents(fits, 0.5))
    distance, tau = ax.lines[0].get_data()
    np.testing.assert_allclose(tau, distance**-1.5, rtol=1e-4)
    assert "1.50" in ax.get_legend().get_texts()[0].get_text()


def test_models_are_compared_at_their_last_times(reference):
    results = cidflow.open_results(reference)
    line = plots.compare(results).lines[0]
    expected = results.cid.sel(model="clg", time=100).mean("seed")[:2]
    assert line.get_label() == "clg"
    np.testing.assert_allclose(line.get_ydata(), expected)
