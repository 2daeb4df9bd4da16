"""All the conclusions about a set of results, for `cidflow analyze` and the report.

`Summary` runs every analysis in `sections.SECTIONS` and merges what they return, so that its two
users need to know none of the analyses by name.
"""

from collections.abc import Sequence

import xarray as xr

from cidflow.analysis.sections import SECTIONS
from cidflow.analysis.sections.content import Chart, Conclusion, JsonObject, ModelContent
from cidflow.analysis.sections.protocol import AnalysisInput


class Summary:
    """The results of every section, merged in the order of `SECTIONS`.

    The arguments are those of `AnalysisInput`, and the methods mirror those of `Section`.
    """

    def __init__(
        self, results: xr.Dataset, models: Sequence[str], variable: str, since: float | None
    ) -> None:
        self.models = list(models)
        inputs = AnalysisInput(results, self.models, variable, since)
        self._sections = [section(inputs) for section in SECTIONS]

    def to_json(self) -> list[JsonObject]:
        """Return one JSON object for each model."""
        objects = []
        for model in self.models:
            fields: JsonObject = {"model": model}
            for section in self._sections:
                fields.update(section.json_fields(model))
            objects.append(fields)
        return objects

    def model_content(self, model: str) -> ModelContent:
        """Return everything that the sections say about one model."""
        parts = [section.model_content(model) for section in self._sections]
        return ModelContent(
            conclusions=[conclusion for part in parts for conclusion in part.conclusions],
            caveats=[caveat for part in parts for caveat in part.caveats],
            tables=[table for part in parts for table in part.tables],
            markers=[marker for part in parts for marker in part.markers],
        )

    def joint_conclusions(self) -> list[Conclusion]:
        """Return the conclusions that rest on several models."""
        return [item for section in self._sections for item in section.joint_conclusions()]

    def footnotes(self) -> list[str]:
        """Return the lines that end the text of `cidflow analyze`."""
        return [line for section in self._sections for line in section.footnotes()]

    def methods(self) -> list[str]:
        """Return the sentences that the sections add to the report's paragraph of methods."""
        return [sentence for section in self._sections for sentence in section.methods()]

    def charts(self) -> list[Chart]:
        """Return the charts that the sections add to the report."""
        return [chart for section in self._sections for chart in section.charts()]
