import numpy as np
import pytest

from cidflow import Sweep
from tests.helpers import drive
from tests.user_models import Melt


@pytest.fixture(scope="module")
def melts(tmp_path_factory):
    sweep = Sweep(
        Melt(delay=1),
        critical=np.linspace(0.3, 0.7, 9),
        drive=np.linspace(0.1, 0.9, 12),
        time=[0, 4, 30, 100],
        seed=3,
    )
    drive(sweep, root := tmp_path_factory.mktemp("melts"))
    return root
