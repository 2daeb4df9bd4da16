"""A section that is only added to the list reaches the text, the JSON and the report."""

import json

import numpy as np
import pytest

import cidflow
from cidflow.analysis import summary
from cidflow.analysis.sections import SECTIONS
from cidflow.analysis.sections.content import Chart, Conclusion, Line, LinePlot, ModelContent, Table
from cidflow.analysis.sections.protocol import Section


class PeakSection(Section):
    def __init__(self, inputs):
        self.peaks = {model: float(inputs.values.sel(model=model).max()) for model in inputs.models}

    def json_fields(self, model):
        return {"peak": self.peaks[model]}

    def model_content(self, model):
        return ModelContent(
            conclusions=[Conclusion(f"the peak is {self.peaks[model]:.3f}", "look closer")],
            caveats=["peaks are noisy"],
            tables=[Table("The peaks", ["rank", "height"], [["first", "tall"]])],
        )

    def joint_conclusions(self):
        return [Conclusion(f"{len(self.peaks)} models have peaks")]

    def footnotes(self):
        return ["Peaks are maxima."]

    def methods(self):
        return ["Peaks were taken over all seeds."]

    def charts(self):
        line = Line("peak", np.arange(len(self.peaks)), np.array(list(self.peaks.values())))
        return [Chart("Every peak", LinePlot("model", "CID", [line]), "One each.", "A line")]


@pytest.fixture(autouse=True)
def _add_the_section(monkeypatch):
    monkeypatch.setattr(summary, "SECTIONS", [*SECTIONS, PeakSection])


@pytest.fixture
def peak(reference):
    return float(cidflow.open_results(reference).cid.sel(model="manna").max())


def test_a_new_section_appears_in_analyze(command, reference, peak):
    _, manna = json.loads(command("analyze", reference, "--json")[1])
    assert (manna["model"], manna["peak"]) == ("manna", peak)
    assert command("analyze", reference)[1].splitlines()[-7:] == [
        f"manna: the peak is {peak:.3f}",
        "  Next: look closer",
        "  But peaks are noisy.",
        "  rank   height",
        "  first    tall",
        "2 models have peaks",
        "Peaks are maxima.",
    ]


def test_a_new_section_appears_in_the_report(command, reference, peak, tmp_path):
    assert command("report", reference, "-o", tmp_path / "report.html")[0] == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    for expected in [
        f"manna</a>: the peak is {peak:.3f}. But peaks are noisy.",
        "Next: look closer.",
        "<caption>The peaks</caption>",
        "<td>first</td><td>tall</td>",
        "<li>2 models have peaks.</li>",
        "Peaks were taken over all seeds.",
        '<h2>Every peak</h2>\n  <img src="data:image/png;base64,',
    ]:
        assert expected in page
