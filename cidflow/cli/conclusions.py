"""The commands that turn a store into figures, conclusions and files."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.options import AsJson, Store, Variable
from cidflow.cli.output import prepare_figure, print_json, print_table, save_figure

if TYPE_CHECKING:
    import xarray as xr


def plot(
    store: Store,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The figure's file: .png, .pdf, .svg, ...")
    ] = Path("cid.png"),
    variable: Variable = "cid",
    over: Annotated[
        str | None, typer.Option(metavar="PARAMETER", help="Draw the phase diagram over this.")
    ] = None,
) -> None:
    """Draw CID against the control at several times, one panel a model."""
    prepare_figure(output)
    from cidflow import analysis, plots

    if over is None:
        save_figure(plots.overview(_load(store), variable), output)
    else:
        diagram = analysis.phase_diagram(_load(store), over, variable)
        save_figure(plots.phase_diagram(diagram).figure, output)
    print(f"Wrote {output}")


def analyze(store: Store, as_json: AsJson = False, variable: Variable = "cid") -> None:
    """Find each model's transition, its order and its exponents."""
    from cidflow import analysis
    from cidflow.analysis.selection import control_of

    results, reports = _load(store), []
    for label in results["model"].values:
        own = results.sel(model=[label])
        found = analysis.transitions(own, variable)
        exponents = {}
        for name in (
            dict.fromkeys([variable, "activity"]) if found["order"].item() == "continuous" else ()
        ):
            if name in own and own[name].notnull().any():
                fits = analysis.critical_exponents(analysis.relaxation_times(own, name), found)
                fits = fits.drop_vars(["critical", "prefactor"])
                exponents[name] = {str(s): _plain(fits.sel(side=s)) for s in fits["side"].values}
        report = {"model": label, **_plain(found), "exponents": exponents}
        reports.append({**report, "order": report["order"] or None})
    if as_json:
        print_json(reports)
    else:
        for report in reports:
            _print_report(report, results[control_of(results)])


def export(
    store: Store,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv, .nc or .zarr.")],
) -> None:
    """Write the results to a file for other programs."""
    from cidflow import analysis

    analysis.export(_load(store), output)
    print(f"Wrote {output}")


def _load(store: str) -> "xr.Dataset":
    from cidflow.store.reader import open_results

    return open_results(store).load()


def _plain(record: "xr.Dataset") -> dict[str, Any]:
    values = {str(name): variable.item() for name, variable in record.items()}
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in values.items()}


def _print_report(report: dict[str, Any], control: "xr.DataArray") -> None:
    if report["verdict"] == "found":
        digits = max(0, 1 - math.floor(math.log10(report["critical_error"])))
        place = f"{report['critical']:.{digits}f} ± {report['critical_error']:.{digits}f}"
        if "role" in control.attrs:  # Density and temperature go without saying.
            place = " ".join(filter(None, [str(control.name), place, control.attrs.get("units")]))
        order = report["order"] or f"of unknown order ({report['reason']})"
        print(f"{report['model']}: a {report['feature']} at {place}, {order}")
    else:
        print(f"{report['model']}: {report['verdict']} ({report['reason']})")
    rows = []
    for variable, sides in report["exponents"].items():
        for side, fit in sides.items():
            numbers = ["-", fit["status"], "-"]
            if fit["status"] == "ok":
                formats = (
                    "{nu:.2f}",
                    "{nu_low:.2f} to {nu_high:.2f}",
                    "{nearest:.2g} to {farthest:.2g}",
                )
                numbers = [text.format(**fit) for text in formats]
            rows.append([f"  {variable}", side, *numbers, fit["points"]])
    if rows:
        print_table(["  from", "side", "ν∥", "95% interval", "distances", "points"], rows)
