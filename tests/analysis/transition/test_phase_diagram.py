import numpy as np
import pytest
import xarray as xr

from cidflow import InputError, analysis, plots

NOISE, FIELDS = np.linspace(0, 1, 41), np.array([3, 1, 2, 4, np.nan])


@pytest.fixture
def results():
    """A kink at noise = h / 5, but none at h = 4; and a model that has no h."""
    kinks = np.where(FIELDS < 4, FIELDS / 5, 9)[:, None, None, None]
    scatter = np.random.default_rng(0).normal(0, 1e-3, (5, 41, 1, 4))
    coordinates = {"model": list("abcde"), "noise": NOISE, "time": [1.0], "seed": range(4)}
    cid = xr.DataArray(abs(NOISE[:, None, None] - kinks) + scatter, coordinates)
    return cid.assign_coords(h=("model", FIELDS), size=("model", [8] * 5)).to_dataset(name="cid")


def test_the_boundary_and_its_plot(results):
    diagram = analysis.phase_diagram(results, "h")
    assert diagram.cid.dims == ("h", "noise")
    assert diagram.h.values.tolist() == [1, 2, 3, 4]
    assert (abs(diagram.critical - diagram.h / 5) < 2 * diagram.critical_error)[:3].all()
    assert diagram.verdict.sel(h=4) == "none found"
    np.testing.assert_allclose(diagram.cid.sel(h=3), abs(NOISE - 0.6), atol=3e-3)
    ax = plots.phase_diagram(diagram)
    line, _, (bars,) = ax.containers[0]
    np.testing.assert_array_equal(line.get_xydata(), np.column_stack([diagram.critical, diagram.h]))
    assert np.ptp(bars.get_segments()[0][:, 0]) == pytest.approx(
        2 * diagram.critical_error[0].item()
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("noise", "h")


def test_models_that_differ_in_more_are_never_merged(results):
    doubled = results.assign_coords(h=("model", [1, 1, 2, 2, 3]), size=("model", [8, 9, 8, 9, 8]))
    with pytest.raises(InputError, match="they differ in size too"):
        analysis.phase_diagram(doubled, "h")
    with pytest.raises(InputError, match='did you mean "size"'):
        analysis.phase_diagram(results, "sise")
    assert analysis.phase_diagram(results.sel(model="a"), "h").h.values.tolist() == [3]
