import numpy as np
import pytest

import cidflow
from cidflow import Sweep, analysis, plots
from cidflow.models import RandOrg
from tests.helpers import drive


def test_a_map_lies_over_its_disks(tmp_path):
    drive(Sweep(RandOrg(size=20, bins=64), density=[0.3], time=[1]), tmp_path)
    frame = cidflow.open_snapshots(tmp_path, "randorg").squeeze()
    mesh = plots.local_map(analysis.local_cid(frame, 16), frame).collections[-1]
    edges = np.linspace(0, np.ravel(frame.positions.box)[0], 5)
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], edges)
    np.testing.assert_allclose(mesh.get_coordinates()[:, 0, 1], edges)


@pytest.mark.filterwarnings("ignore:entropy production")
def test_a_films_map_has_its_own_bins_and_marks_its_doubts(tmp_path):
    film = {"frames": 20, "bins": 6}
    drive(Sweep(RandOrg(size=20, bins=64), density=[0.5], time=[1], film=film), tmp_path)
    frame = cidflow.open_snapshots(tmp_path, "randorg").squeeze().load()
    ax = plots.local_map(analysis.entropy_production(frame, window=2), frame)
    *_, mesh, hatches = ax.collections
    np.testing.assert_allclose(mesh.get_coordinates()[-1, -1], np.ravel(frame.positions.box)[0])
    assert (len(hatches.get_paths()), ax.get_legend().texts[0].get_text()) == (9, "in doubt")
