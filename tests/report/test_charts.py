import matplotlib.pyplot as plt
import numpy as np

from cidflow.analysis.sections.content import Line, LinePlot
from cidflow.report.charts import draw_plot


def test_a_line_plot_has_its_points_error_bars_and_labels():
    x = np.array([1.0, 2.0])
    lines = [Line("up", x, 2 * x, error=np.array([0.25, 0.5])), Line("down", x, -x)]
    ax = draw_plot(LinePlot("field", "CID", lines))
    plt.close(ax.figure)
    (up, _, (bars,)), (down, _, no_bars) = ax.containers
    assert up.get_xydata().tolist() == [[1, 2], [2, 4]]
    assert down.get_xydata().tolist() == [[1, -1], [2, -2]]
    assert [bar[:, 1].tolist() for bar in bars.get_segments()] == [[1.75, 2.25], [3.5, 4.5]]
    assert not no_bars
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["up", "down"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("field", "CID")
