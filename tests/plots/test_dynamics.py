import numpy as np

from cidflow import analysis, plots
from tests.analysis.synthetic import results_of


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
