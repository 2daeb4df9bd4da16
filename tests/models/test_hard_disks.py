import numpy as np
import pytest

from cidflow.models import HardDisks
from tests.helpers import advance, start
from tests.models.helpers import centres
from tests.references import separations


@pytest.mark.parametrize("density", [0.1, 0.4, 0.6])
def test_hard_disk_pressure_follows_the_equation_of_state(density):
    """The virial series of Clisby and McCoy (2006), its tail continued as a geometric one."""
    virial = [1, 2, 3.12802, 4.25785, 5.3369, 6.36296, 7.35186, 8.3191, 9.27215, 10.2163]
    exact = np.polynomial.polynomial.polyval(density, virial)
    exact += sum((10.2163 + 0.94 * n) * density ** (9 + n) for n in range(1, 60))
    model = HardDisks(size=40)
    state = start(model, density, 0)
    pressures = [advance(model, state, t).observables["pressure"] for t in range(600)]
    assert np.mean(pressures) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("size", "density"), [(4, 0.5), (30, 0.3), (30, 0.8)])
def test_hard_disks_never_overlap(size, density):
    model = HardDisks(size=size)
    state = start(model, density, 0)
    assert separations(centres(model, state, 20), model._side)[1].min() > 1 - 1e-9


@pytest.mark.timeout(60, method="thread")
def test_disks_that_come_to_touch_side_by_side_on_their_lattice_do_not_trap_a_chain():
    state = start(HardDisks(), 0.45, 0)
    HardDisks().advance(state, 0, 10**6)
    assert state.moves > 4  # It happens in the fourth cycle.
