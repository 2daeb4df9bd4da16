"""The commands `plot`, `analyze`, `report` and `export`, which present a store's results.

Each command's docstring is its --help text. Heavy libraries are imported inside the commands, so
that the command line starts quickly.
"""

import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cidflow.cli.options import AsJson, Readable, Variable, parse_numbers
from cidflow.cli.output import format_bytes, prepare_figure, print_json, print_table, save_figure
from cidflow.core.errors import InputError, unknown_name_message

if TYPE_CHECKING:
    import xarray as xr

    from cidflow.analysis.sections.content import Conclusion
    from cidflow.analysis.summary import Summary

Models = Annotated[
    list[str] | None,
    typer.Option("--model", metavar="LABEL", help="Only this model, or these, as in 'abp-*'."),
]
Since = Annotated[
    float | None, typer.Option(metavar="TIME", help="Average each run from this time on.")
]
Until = Annotated[float | None, typer.Option(metavar="TIME", help="Leave out the later times.")]


def plot(
    store: Readable,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A figure: .png, .pdf, .svg; or .gif, .mp4.")
    ] = Path("cid.png"),
    variable: Variable = "cid",
    over: Annotated[
        str | None, typer.Option(metavar="PARAMETER", help="Draw the phase diagram over this.")
    ] = None,
    models: Models = None,
    times: Annotated[
        str | None, typer.Option(metavar="T,T,...", help="Draw the curves of these times.")
    ] = None,
    since: Since = None,
    until: Until = None,
    band: Annotated[
        str, typer.Option(metavar="NAME", help="Of the seeds: sd, se, ci, range or none.")
    ] = "sd",
    at: Annotated[
        float | None, typer.Option(metavar="X", help="For a movie: the run nearest to this value.")
    ] = None,
) -> None:
    """Draw CID against the control at several times, one panel a model; or a movie of a run."""
    is_movie = output.suffix.lower() in (".gif", ".mp4")
    if at is not None and not is_movie:
        raise InputError("--at chooses the run of a movie; name one, as in -o run.gif")
    if (is_movie or over) and (times or band != "sd"):
        raise InputError("--times and --band are for curves, and not for a movie or --over")
    prepare_figure(output.with_suffix(".png") if is_movie else output)
    from cidflow import analysis, plots

    results = _load_results(store, models=models, since=since, until=until)
    if is_movie:
        run = _select_run(store, results, control_value=at)
        plots.movie(run.sel(time=slice(since, until)), output)
    elif over is None:
        curve_times = parse_numbers("--times", times)
        figure = plots.overview(results, variable, times=curve_times, since=since, band=band)
        save_figure(figure, output)
    else:
        diagram = analysis.phase_diagram(results, over, variable, since=since)
        save_figure(plots.phase_diagram(diagram).figure, output)
    print(f"Wrote {output}")


def analyze(
    store: Readable,
    as_json: AsJson = False,
    variable: Variable = "cid",
    since: Since = None,
    until: Until = None,
    models: Models = None,
) -> None:
    """Find each model's transitions, their order and exponents, and their limit over sizes."""
    from cidflow.analysis.summary import Summary

    results = _load_results(store, models=models, since=since, until=until)
    summary = Summary(results, results["model"].values.tolist(), variable, since)
    if as_json:
        print_json(summary.to_json())
    else:
        _print_summary(summary)


def report(
    store: Readable,
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path(
        "report.html"
    ),
    variable: Variable = "cid",
    since: Since = None,
    until: Until = None,
    models: Models = None,
) -> None:
    """Write one web page of the curves, snapshots, conclusions and methods. It works offline."""
    from cidflow.report.page import check_target, write_report

    check_target(output)
    prepare_figure(output.with_suffix(".png"))  # The report's charts are drawn without a screen.
    results = _load_results(store, models=models, since=since, until=until)
    write_report(store, results, output, variable=variable, since=since, until=until)
    print(f"Wrote {output} ({format_bytes(output.stat().st_size)})")


def export(
    store: Readable,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv, .nc or .zarr.")],
) -> None:
    """Write the results to a file for other programs."""
    from cidflow import analysis
    from cidflow.analysis.exporting import check_target

    check_target(output, inputs=[store])
    analysis.export(_load_results(store), output)
    print(f"Wrote {output}")


def _load_results(
    store: str,
    *,
    models: list[str] | None = None,
    since: float | None = None,
    until: float | None = None,
) -> "xr.Dataset":
    """Load the models that match the patterns `models`, at the times up to `until`.

    `since` is only checked here. The earlier times are kept, because relaxation times need them.
    """
    from cidflow.store.reader import open_results

    results = open_results(store)
    if models:
        results = results.sel(model=_matching_labels(results["model"].values.tolist(), models))
    if since is not None or until is not None:
        times = results["time"].values
        if not results.sel(time=slice(since, until)).sizes["time"]:
            raise InputError(
                f"that leaves no time; the store's are from {times[0]:g} to {times[-1]:g}"
            )
        results = results.sel(time=slice(None, until))
    return results.load()


def _matching_labels(labels: list[str], patterns: list[str]) -> list[str]:
    """Return the labels that match any of the shell-style patterns. Each pattern must match."""
    for pattern in patterns:
        if not fnmatch.filter(labels, pattern):
            raise InputError(unknown_name_message("model", pattern, labels))
    return [
        label
        for label in labels
        if any(fnmatch.fnmatchcase(label, pattern) for pattern in patterns)
    ]


def _select_run(store: str, results: "xr.Dataset", control_value: float | None) -> "xr.Dataset":
    """Open the snapshots of the run nearest to `control_value`, for the first seed that has any."""
    from cidflow.analysis.selection import control_name
    from cidflow.core.axes import format_range
    from cidflow.store.reader import open_snapshots

    if results.sizes["model"] > 1:
        raise InputError(
            f"a movie shows one model; give --model, such as {results['model'].values[0]}"
        )
    snapshots = open_snapshots(store, results["model"].item())
    control = control_name(results)
    values = snapshots[control].values
    if control_value is None:
        if len(values) > 1:
            raise InputError(
                f"a movie shows one run; give its {control}, as in --at {values[-1]:g}"
            )
        control_value = values[0]

    # Accept about half a grid spacing beyond either end, or a rounding error for a single value.
    tolerance = max((values[-1] - values[0]) / len(values) / 2, 1e-6 * abs(values[0]))
    if not values[0] - tolerance <= control_value <= values[-1] + tolerance:
        raise InputError(
            f"no run is near {control} {control_value:g}; there are {format_range(values)}"
        )
    runs = snapshots.sel({control: control_value}, method="nearest")
    return runs.isel(seed=int(runs["done"].any("time").values.argmax()))


def _print_summary(summary: "Summary") -> None:
    """Print each model's conclusions, caveats and tables, and then what concerns them all."""
    for model in summary.models:
        content = summary.model_content(model)
        for conclusion in content.conclusions:
            _print_conclusion(conclusion, prefix=f"{model}: ")
        for caveat in content.caveats:
            print(f"  But {caveat}.")
        for table in content.tables:
            header = [f"  {table.columns[0]}", *table.columns[1:]]
            print_table(header, [[f"  {first}", *rest] for first, *rest in table.rows])
    for conclusion in summary.joint_conclusions():
        _print_conclusion(conclusion)
    for footnote in summary.footnotes():
        print(footnote)


def _print_conclusion(conclusion: "Conclusion", prefix: str = "") -> None:
    print(prefix + conclusion.text)
    if conclusion.advice:
        print(f"  Next: {conclusion.advice}")
