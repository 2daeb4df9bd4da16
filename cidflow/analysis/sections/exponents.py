"""The section on critical slowing down: the exponent ν∥ on each side of a model's transition."""

import dataclasses
from dataclasses import dataclass

import xarray as xr

from cidflow.analysis.dynamics.relaxation import critical_exponents, relaxation_times
from cidflow.analysis.dynamics.thresholds import MAX_RELATIVE_DISTANCE
from cidflow.analysis.sections.content import JsonObject, ModelContent, Table, json_number
from cidflow.analysis.sections.protocol import AnalysisInput, Section
from cidflow.analysis.selection import control_name
from cidflow.analysis.transition.finding import Finding, Order, Verdict
from cidflow.analysis.transition.locate import finding_to_dataset

_CAPTION = "How the relaxation time diverges at the transition"
_COLUMNS = ("from", "side", "ν∥", "95% interval", "distances", "points")


@dataclass(frozen=True)
class ExponentFit:
    """The variables of `critical_exponents` for one side. The field names are the JSON keys."""

    nu: float | None
    nu_low: float | None
    nu_high: float | None
    nearest: float | None
    farthest: float | None
    points: int
    status: str

    def table_cells(self) -> list[str | int]:
        """Return the cells from the column ν∥ on. A failed fit shows its status."""
        if self.nu is None:
            return ["-", self.status, "-", self.points]
        interval = f"{self.nu_low:.2f} to {self.nu_high:.2f}"
        distances = f"{self.nearest:.2g} to {self.farthest:.2g}"
        return [f"{self.nu:.2f}", interval, distances, self.points]


FitsBySide = dict[str, ExponentFit]


class ExponentsSection(Section):
    """The exponents at each model's sharpest bend, from the chosen variable and the activity."""

    def __init__(self, inputs: AnalysisInput) -> None:
        self._fits = {model: _fit_model(inputs, model) for model in inputs.models}

    def json_fields(self, model: str) -> JsonObject:
        exponents = {
            variable: {side: dataclasses.asdict(fit) for side, fit in fits.items()}
            for variable, fits in self._fits[model].items()
        }
        return {"exponents": exponents}

    def model_content(self, model: str) -> ModelContent:
        rows = [
            [variable, side, *fit.table_cells()]
            for variable, fits in self._fits[model].items()
            for side, fit in fits.items()
        ]
        if not rows:
            return ModelContent()
        return ModelContent(tables=[Table(_CAPTION, _COLUMNS, rows)])

    def methods(self) -> list[str]:
        if not any(self._fits.values()):
            return []
        return [
            "Relaxation times are from fits of A t^(−δ) exp(−t/τ) + y∞ to the tail of each mean "
            "curve, and ν∥ is the median slope of log τ against the log of the distance from the "
            "transition, with a 95% bootstrap interval."
        ]


def _fit_model(inputs: AnalysisInput, model: str) -> dict[str, FitsBySide]:
    """Return one model's fits by variable, or none if its relaxation time cannot diverge."""
    bend = inputs.findings_of(model)[0]
    is_singular = bend.verdict is Verdict.FOUND or bend.still_sharpening
    if not is_singular or bend.order is Order.DISCONTINUOUS:
        return {}
    results = inputs.results_of(model)
    return {
        variable: _fit_variable(results, variable, bend)
        for variable in dict.fromkeys([inputs.variable, "activity"])
        if variable in results and results[variable].count()
    }


def _fit_variable(results: xr.Dataset, variable: str, bend: Finding) -> FitsBySide:
    # Relaxation times are costly, so skip the control values that lie outside the window of
    # `critical_exponents`. The extra 0.1% allows for rounding at the window's edge.
    control = results[control_name(results)]
    is_near = abs(control - bend.location) <= 1.001 * MAX_RELATIVE_DISTANCE * abs(bend.location)
    if control.ndim and is_near.any():
        results = results.isel({control.name: is_near.values})
    table = critical_exponents(relaxation_times(results, variable), finding_to_dataset(bend))

    fits = {}
    for side in table["side"].values:
        row = table.sel(side=side)
        fits[str(side)] = ExponentFit(
            nu=json_number(row["nu"].item()),
            nu_low=json_number(row["nu_low"].item()),
            nu_high=json_number(row["nu_high"].item()),
            nearest=json_number(row["nearest"].item()),
            farthest=json_number(row["farthest"].item()),
            points=row["points"].item(),
            status=row["status"].item(),
        )
    return fits
