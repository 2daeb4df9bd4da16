"""The conclusions of ``analyze``, in words."""

import math

import xarray as xr

from cidflow.analysis.summary import Record
from cidflow.cli.output import print_table

_FORMATS = ("{nu:.2f}", "{nu_low:.2f} to {nu_high:.2f}", "{nearest:.2g} to {farthest:.2g}")


def print_reports(reports: list[Record], variable: str, control: xr.DataArray) -> None:
    for report in reports:
        for bend in report["transitions"] or [report]:
            print(f"{report['model']}: {_bend(bend, control)}{_advice(bend)}")
        _print_exponents(report["exponents"])
    for limit in filter(None, (report["scaling"] for report in reports)):
        sizes = f"sizes {limit['sizes'][0]:g} to {limit['sizes'][-1]:g}"
        print(f"{limit['model']}, over {sizes}: {_limit(limit, control)}{_advice(limit)}")
    if any(bend["order"] for report in reports for bend in report["transitions"]):
        print(f"An order is that of the singularity of {variable}; another quantity may jump.")


def _bend(bend: Record, control: xr.DataArray) -> str:
    if bend["verdict"] == "found":
        order = bend["order"] or f"of unknown order ({bend['reason']})"
        return f"a {bend['feature']} at {_place(bend, control)}, {order}"
    if bend["verdict"] == "rounded":
        where = f"{_place(bend, control)}, {bend['width']:.2g} wide"
        return f"a rounded {bend['feature']} at {where} ({bend['reason']})"
    return f"{bend['verdict']} ({bend['reason']})"


def _limit(limit: Record, control: xr.DataArray) -> str:
    if limit["verdict"] == "transition":
        return f"a transition at {_place(limit, control)}"
    if limit["verdict"] == "crossover":
        return f"a crossover at {_place(limit, control)}, which stays {limit['width']:.2g} wide"
    return f"{limit['verdict']} ({limit['reason']})"


def _advice(record: Record) -> str:
    return f"\n  Next: {record['advice']}" if record["advice"] else ""


def _place(record: Record, control: xr.DataArray) -> str:
    digits = max(0, 1 - math.floor(math.log10(record["critical_error"])))
    place = f"{record['critical']:.{digits}f} ± {record['critical_error']:.{digits}f}"
    if "role" not in control.attrs:  # Density and temperature go without saying.
        return place
    return " ".join(filter(None, [str(control.name), place, control.attrs.get("units")]))


def _print_exponents(exponents: dict[str, dict[str, Record]]) -> None:
    rows = []
    for variable, sides in exponents.items():
        for side, fit in sides.items():
            numbers = ["-", fit["status"], "-"]
            if fit["status"] == "ok":
                numbers = [text.format(**fit) for text in _FORMATS]
            rows.append([f"  {variable}", side, *numbers, fit["points"]])
    if rows:
        print_table(["  from", "side", "ν∥", "95% interval", "distances", "points"], rows)
