import pytest

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import Abp, HardDisks, RandOrg
from cidflow.store.writer import StoreWriter
from tests.helpers import drive


def test_default_bins_are_the_papers():
    assert RandOrg().shape == Abp().shape == HardDisks().shape == (256, 256)
    assert (RandOrg(size=102).bins, RandOrg(size=103).bins) == (128, 256)
    with pytest.raises(InputError, match="bins must be at least"):
        RandOrg(bins=3)


def test_a_stored_sweep_can_be_quantized_again(tmp_path):
    models = {"fine": RandOrg(size=12), "coarse": RandOrg(size=12, bins=8)}
    drive(Sweep(models, density=[0, 0.25, 0.5], time=[0, 5]), tmp_path)
    StoreWriter(tmp_path, Sweep(models, density=[0.25], time=[9])._plan.request()).close()
    fine, coarse = (cidflow.open_snapshots(tmp_path, label) for label in models)
    assert fine.positions.shape == (3, 3, 1, 72, 2)
    again = cidflow.quantize(fine.positions, fine.positions.box, 8)
    assert again.chunks is not None
    assert again.equals(coarse.grid)
    assert again.sel(time=9).isnull().all()
