import matplotlib.colors
import numpy as np
import pytest

import cidflow
from cidflow import Sweep, plots
from cidflow.models import Potts, RandOrg
from cidflow.plots.style import VERMILION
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


def test_states_have_hues_and_a_key(tmp_path):
    drive(Sweep(Potts(size=32, q=8), temperature=[9], time=[1]), tmp_path)
    ax = plots.snapshot(frame := cidflow.open_snapshots(tmp_path, "potts"))
    key = {
        int(patch.get_label()): patch.get_facecolor() for patch in ax.get_legend().legend_handles
    }
    colours = np.array([key[state] for state in range(8)])
    np.testing.assert_allclose(ax.images[0].get_array(), colours[frame.grid.values.squeeze()])
    assert np.sort(np.linalg.norm(colours[:, None] - colours, axis=-1))[:, 1].min() > 0.25
