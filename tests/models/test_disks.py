import math

import numba
import numpy as np
import pytest
from scipy import stats

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import Abp, HardDisks, RandOrg
from cidflow.models.elementary import LANES, direction, fill_normal
from cidflow.models.soft_disks import energy_and_forces
from cidflow.models.streams import new_stream, raw_words
from cidflow.store.writer import StoreWriter
from tests.helpers import advance, drive, start
from tests.references import all_pairs_forces, separations


def centres(model, state, until):
    snapshot = advance(model, state, until)
    return snapshot.arrays["positions"][: snapshot.arrays["grid"].sum()]


def nearest_image(vectors, side):
    return vectors - side * np.round(vectors / side)


def test_direction_is_the_cosine_and_sine():
    compiled = numba.njit(lambda turns: direction(turns))
    for turns in np.linspace(-3, 3, 1201):
        expected = math.cos(math.tau * turns), math.sin(math.tau * turns)
        assert compiled(turns) == pytest.approx(expected, abs=2e-13)


def test_noise_is_box_and_muller_on_numpys_streams():
    lanes, noise = raw_words(4 * LANES, new_stream()), np.empty((4000, 2, LANES), np.float32)
    generator = np.random.SFC64()
    generator.state = {**generator.state, "state": {"state": lanes[5::LANES].copy()}}
    fill_normal(lanes, noise.ravel())
    bits = generator.random_raw(4000)
    radius = np.sqrt(-2 * np.log(((bits >> 33) + 0.5) / 2**31))
    expected = radius * np.exp(1j * math.tau * (bits % 2**32) / 2**32)
    np.testing.assert_allclose(noise[:, 0, 5] + 1j * noise[:, 1, 5], expected, atol=2e-5)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3


def test_default_bins_are_the_papers():
    assert RandOrg().shape == Abp().shape == HardDisks().shape == (256, 256)
    assert (RandOrg(size=102).bins, RandOrg(size=103).bins) == (128, 256)
    with pytest.raises(InputError, match="bins must be at least"):
        RandOrg(bins=3)


@pytest.mark.parametrize(("size", "density"), [(4, 0.5), (5, 1), (20, 0.3), (20, 0.8)])
@pytest.mark.parametrize("update", ["parallel", "sequential"])
def test_randorg_moves_just_the_disks_that_all_pairs_finds_overlapping(update, size, density):
    model = RandOrg(size=size, update=update)
    state = start(model, density, 0)
    while not state.absorbed and state.moves < (8000 if update == "parallel" else 200):
        before = state.arrays["positions"].copy()
        active = separations(before, model._side)[1].min(axis=1) < 1
        assert model.snapshot(state).observables["activity"] == active.mean()
        model.advance(state, 1e9, 1)
        steps = np.linalg.norm(
            nearest_image(state.arrays["positions"] - before, model._side), axis=1
        )
        np.testing.assert_allclose(steps[steps > 0], 1 / 3, rtol=1e-10)
        assert active[steps > 0].all()
        assert (steps > 0).sum() == (active.sum() if update == "parallel" else 1)
    positions = centres(model, state, state.clock + 30)  # and after many moves on the same cells
    active = np.flatnonzero(separations(positions, model._side)[1].min(axis=1) < 1)
    assert sorted(state.arrays["active"]) == active.tolist()


def test_randorg_steps_are_isotropic_and_uncorrelated():
    model = RandOrg(size=60)
    state = start(model, 1, 0)
    steps = nearest_image(
        np.diff([centres(model, state, t) for t in range(6)], axis=0), model._side
    )
    steps = steps @ [3, 3j]
    assert stats.kstest(np.angle(steps[steps != 0]), "uniform", (-math.pi, math.tau)).pvalue > 1e-3
    for one, other in (steps[1:], steps[:-1]), (steps[:, 1:], steps[:, :-1]):
        assert abs(np.mean(one * other.conj())) < 3 / math.sqrt(one.size)


@pytest.mark.parametrize(
    ("update", "absorbs", "lives"), [("parallel", 0.34, 0.39), ("sequential", 0.385, 0.44)]
)
def test_the_update_order_moves_the_transition(update, absorbs, lives):
    model = RandOrg(size=60, update=update)
    assert advance(model, start(model, absorbs, 0), 20_000).observables["activity"] == 0
    assert advance(model, start(model, lives, 0), 3000).observables["activity"] > 0.15


@pytest.mark.parametrize(("density", "cid"), [(0.3, 0.553), (0.35, 0.594), (0.38, 0.656)])
def test_randorg_reference_values(density, cid):
    grid = advance(RandOrg(), start(RandOrg(), density, 0), 3000).arrays["grid"]
    assert cidflow.cid(grid) == pytest.approx(cid, abs=0.012)


@pytest.mark.parametrize(("side", "count"), [(6.0, 12), (10.7, 2), (10.7, 90), (40.0, 500)])
def test_soft_forces_agree_with_all_pairs(side, count):
    positions = side * np.random.default_rng(0).random((count, 2))
    energy, forces = energy_and_forces(positions, side)
    np.testing.assert_allclose(forces, all_pairs_forces(positions, side), atol=1e-12)
    overlaps = np.maximum(2 - separations(positions, side)[1], 0)
    assert energy == pytest.approx((overlaps**2).sum() / 4)


@pytest.mark.parametrize("size", [6, 16])
def test_abp_follows_all_pairs_euler_steps_through_many_lists(size):
    model = Abp(size=size, v0=0.4, mu=0.5, k=3, nu_r=0, dt=0.05)
    state = start(model, 0.6, 0)
    positions = centres(model, state, 0)
    angles = math.tau * state.arrays["headings"][np.argsort(state.arrays["ids"])]
    for _ in range(300):
        drift = 0.4 * np.column_stack([np.cos(angles), np.sin(angles)])
        positions = positions + 0.05 * (drift + 1.5 * all_pairs_forces(positions, model._side))
    error = nearest_image(centres(model, state, 15) - positions, model._side)
    assert abs(error).max() < 1e-9


def test_the_quench_removes_all_overlap_below_jamming():
    model = Abp(size=20)
    assert separations(centres(model, start(model, 0.7, 0), 0), model._side)[1].min() > 2 - 1e-4


def test_free_active_particles_have_the_exact_mean_square_displacement():
    model = Abp(size=200, v0=0.5, k=1e-12, nu_r=0.2, dt=0.02)
    state = start(model, 0.1, 0)
    origin = centres(model, state, 0)
    for t in (1, 5, 40):
        squares = (nearest_image(centres(model, state, t) - origin, model._side) ** 2).sum(axis=1)
        exact = 2 * (0.5 / 0.2) ** 2 * (0.2 * t - 1 + math.exp(-0.2 * t))
        assert squares.mean() == pytest.approx(exact, abs=3 * stats.sem(squares) + 2e-3 * exact)


@pytest.mark.parametrize("parameters", [{"dt": 0.3}, {"k": 100}, {"mu": 30}, {"v0": 50}])
def test_an_unstable_time_step_is_refused(parameters):
    with pytest.raises(InputError, match=r"dt = .* is too large to be stable"):
        Abp(**parameters)


def test_a_run_that_blows_up_fails_loudly():
    stable = Abp(size=12)
    state = start(stable, 0.9, 0)
    advance(stable, state, 0)
    with pytest.raises(FloatingPointError, match="blew up"):
        advance(stable.model_copy(update={"k": 500.0}), state, 100)
    state = start(stable, 0.5, 0)
    advance(stable, state, 0)
    state.arrays["headings"][3] = np.nan
    with pytest.raises(FloatingPointError, match="blew up"):
        advance(stable, state, 0.01)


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
