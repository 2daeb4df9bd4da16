import numpy as np

from cidflow import Sweep
from cidflow.models import Manna


def test_a_sweep_in_a_notebook():
    shown = Sweep(
        Manna(), size=[8, 16], density=np.linspace(0.5, 0.9, 9), time=[0, 5], seed=3
    )._repr_html_()
    assert "54 runs, 108 snapshots" in shown
    assert "<td>9 values from 0.5 to 0.9</td><td>0, 5</td><td>0, 1, 2</td><td>27</td>" in shown
