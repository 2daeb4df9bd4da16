"""The commands that turn a store into figures, conclusions and files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cidflow.cli.options import AsJson, Readable, Variable
from cidflow.cli.output import prepare_figure, print_json, save_figure

if TYPE_CHECKING:
    import xarray as xr


def plot(
    store: Readable,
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


def analyze(
    store: Readable,
    as_json: AsJson = False,
    variable: Variable = "cid",
    since: Annotated[
        float | None, typer.Option(metavar="TIME", help="Average each run from this time on.")
    ] = None,
) -> None:
    """Find each model's transitions, their order and exponents, and their limit over sizes."""
    from cidflow.analysis.selection import control_of
    from cidflow.analysis.summary import summarize
    from cidflow.cli.reports import print_reports

    results = _load(store)
    reports = summarize(results, variable, since)
    if as_json:
        print_json(reports)
    else:
        print_reports(reports, variable, results[control_of(results)])


def export(
    store: Readable,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv, .nc or .zarr.")],
) -> None:
    """Write the results to a file for other programs."""
    from cidflow import analysis
    from cidflow.analysis.exporting import check_target

    check_target(output, inputs=[store])
    analysis.export(_load(store), output)
    print(f"Wrote {output}")


def _load(store: str) -> "xr.Dataset":
    from cidflow.store.reader import open_results

    return open_results(store).load()
