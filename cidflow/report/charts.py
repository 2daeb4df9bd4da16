"""Drawing the static charts that the sections of the analysis describe as data."""

import base64
import io
from typing import assert_never, cast

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cidflow import plots
from cidflow.analysis.sections.content import LinePlot, PhaseDiagramPlot
from cidflow.plots.style import add_legend, axes_or_new, distinct_styles, label_axes


def plot_to_data_url(plot: LinePlot | PhaseDiagramPlot) -> str:
    """Draw a plot, and return it as the ``data:`` URL of a PNG image."""
    figure = cast(Figure, draw_plot(plot).figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def draw_plot(plot: LinePlot | PhaseDiagramPlot) -> Axes:
    """Draw a plot in a new figure."""
    if isinstance(plot, LinePlot):
        return _draw_lines(plot)
    if isinstance(plot, PhaseDiagramPlot):
        return plots.phase_diagram(plot.diagram)
    assert_never(plot)


def _draw_lines(plot: LinePlot) -> Axes:
    ax = axes_or_new(None)
    for line, style in zip(plot.lines, distinct_styles(), strict=False):
        ax.errorbar(line.x, line.y, yerr=line.error, label=line.label, markersize=4, **style)
    label_axes(ax, _escape_math(plot.x_title), _escape_math(plot.y_title))
    add_legend(ax)
    return ax


def _escape_math(title: str) -> str:
    """Keep Matplotlib from reading the dollar signs in a user's text as a formula."""
    return title.replace("$", r"\$")
