"""What a figure in a paper needs."""

import av
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import cidflow
from cidflow import InputError, Sweep, analysis, plots
from cidflow.models import Manna, Potts, RandOrg
from tests.analysis.synthetic import results_of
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


def test_states_have_hues_and_a_key(tmp_path):
    drive(Sweep(Potts(size=32, q=8), temperature=[9], time=[1]), tmp_path)
    ax = plots.snapshot(frame := cidflow.open_snapshots(tmp_path, "potts"))
    key = {
        int(patch.get_label()): patch.get_facecolor() for patch in ax.get_legend().legend_handles
    }
    colours = np.array([key[state] for state in range(8)])
    np.testing.assert_allclose(ax.images[0].get_array(), colours[frame.grid.values.squeeze()])
    assert np.sort(np.linalg.norm(colours[:, None] - colours, axis=-1))[:, 1].min() > 0.25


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


def test_a_movie(command, reference, tmp_path):
    run = cidflow.open_snapshots(reference, "manna").sel(density=0.8, seed=0)
    with av.open(plots.movie(run, tmp_path / "run.mp4")) as video:
        frames = [frame.to_ndarray(format="rgb24").astype(int) for frame in video.decode()]
    options = "--model", "manna", "--at", 0.8
    assert command("plot", reference, "-o", tmp_path / "run.gif", *options)[0] == 0
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == len(frames) == 4
        gif.seek(3)
        gaps = [abs(np.asarray(gif.convert("RGB")) - frame).mean() for frame in frames]
    assert gaps[3] < min(gaps[:3]) / 3
    assert "give --model" in command("plot", reference, "-o", tmp_path / "run.gif")[2]
    with pytest.raises(InputError, match="several along density, seed"):
        plots.movie(cidflow.open_snapshots(reference, "manna"), tmp_path / "all.gif")


def test_commands_choose_models_and_times(command, melts, tmp_path):
    late, early = (
        command("analyze", melts, "--model", "*0.3", *more)[1] for more in ((), ("--until", 4))
    )
    places = [float(text.split(" ± ")[0].split()[-1]) for text in (late, early)]
    assert places == pytest.approx([0.31, 0.5], abs=0.05)
    assert late.count("melt-") == 1
    assert 'unknown model "mlet"' in command("analyze", melts, "--model", "mlet")[2]
    assert "leaves no time" in command("analyze", melts, "--since", 500)[2]
    options = "--model", "*0.3", "--times", "4,100", "--since", 30, "--band", "se"
    assert command("plot", melts, "-o", tmp_path / "a.svg", *options)[0] == 0
    text = (tmp_path / "a.svg").read_text("utf-8")
    assert ["<!-- 4 -->" in text, "<!-- 30 -->" in text, "± 1 SE" in text] == [True, False, True]


def test_a_sweep_in_a_notebook():
    shown = Sweep(
        Manna(), size=[8, 16], density=np.linspace(0.5, 0.9, 9), time=[0, 5], seed=3
    )._repr_html_()
    assert "54 runs, 108 snapshots" in shown
    assert "<td>9 values from 0.5 to 0.9</td><td>0, 5</td><td>0, 1, 2</td><td>27</td>" in shown


def test_a_movie_of_a_value_that_was_not_run(command, reference, tmp_path):
    options = "--model", "manna", "--at", 7, "-o", tmp_path / "run.gif"
    assert "no run is near density 7" in command("plot", reference, *options)[2]
