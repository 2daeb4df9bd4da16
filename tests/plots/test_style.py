"""What a figure in a paper needs."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cidflow
from cidflow import analysis, plots
from tests.analysis.synthetic import results_of


def test_a_legend_covers_nothing_and_is_not_cut_off(melts):
    results = cidflow.open_results(melts).load()
    one = results.isel(model=[4])
    for ax in [
        plots.compare(results),
        plots.compare(results, ax=plt.subplots()[1]),
        plots.cid_curves(one, transition=analysis.transitions(one)),
        *plots.overview(results.isel(model=[0, 1])).axes,
    ]:
        ax.figure.canvas.draw()
        box = ax.get_legend().get_window_extent()
        assert not any(box.overlaps(other.get_window_extent()) for other in ax.figure.axes)
        assert 0 < box.y0 < box.x1 <= ax.figure.bbox.x1
        assert ax.get_window_extent().width > 250


def test_the_shading_is_explained(melts):
    results = cidflow.open_results(melts).isel(model=[4]).load()
    found = analysis.transitions(results)
    texts = [t.get_text() for t in plots.cid_curves(results, transition=found).get_legend().texts]
    assert texts[-2:] == [
        f"transition\n{found.critical.item():.3f} ± {found.critical_error.item():.3f}",
        "seeds: ± 1 SD",
    ]


@pytest.mark.parametrize(
    ("band", "half"), [("sd", 1), ("se", 3**-0.5), ("ci", 2.48414), ("range", 1)]
)
def test_bands(band, half):
    results = results_of(lambda x, t: x + 0 * t, [1, 2], [1]).isel(seed=[0, 0, 0])
    results["cid"] = results.cid * 0 + np.array([-1, 0, 1])
    heights = plots.cid_curves(results, band=band).collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-half, half), 1e-5)
    assert not plots.compare(results, band="none").collections


def test_a_pdf_has_no_type_3_font(reference, tmp_path):
    plots.cid_curves(cidflow.open_results(reference), "clg").figure.savefig(tmp_path / "a.pdf")
    assert b"/Type3" not in (pdf := (tmp_path / "a.pdf").read_bytes())
    assert b"/FontFile2" in pdf
