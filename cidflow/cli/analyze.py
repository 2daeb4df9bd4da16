"""The commands that turn a store into figures, conclusions and files."""

import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.options import AsJson, Readable, Variable, numbers
from cidflow.cli.output import disk_size, prepare_figure, print_json, print_table, save_figure
from cidflow.core.errors import InputError, unknown_name_message

if TYPE_CHECKING:
    import xarray as xr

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

    results = _load(store, models, since, until)
    if is_movie:
        plots.movie(_run_of(store, results, at).sel(time=slice(since, until)), output)
    elif over is None:
        chosen = numbers("--times", times)
        save_figure(plots.overview(results, variable, times=chosen, since=since, band=band), output)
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
    from cidflow.analysis.selection import control_name, extra_cid_variables
    from cidflow.analysis.summary import summarize

    results = _load(store, models, since, until)
    reports = summarize(results, variable, since)
    if as_json:
        print_json(reports)
    else:
        _print_conclusions(reports, variable, since, results[control_name(results)])
        others = [name for name in extra_cid_variables(results) if name != variable]
        if others and not all(one["transitions"] for one in reports):
            print(f"Another CID may show more: try --variable {' or '.join(others)}.")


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
    prepare_figure(output.with_suffix(".png"))
    write_report(store, _load(store, models, since, until), output, variable, since, until)
    print(f"Wrote {output} ({disk_size(output.stat().st_size)})")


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


def _load(
    store: str,
    models: list[str] | None = None,
    since: float | None = None,
    until: float | None = None,
) -> "xr.Dataset":
    from cidflow.store.reader import open_results

    results = open_results(store)
    if models:
        labels = results["model"].values.tolist()
        for pattern in (name for name in models if not fnmatch.filter(labels, name)):
            raise InputError(unknown_name_message("model", pattern, labels))
        results = results.sel(
            model=[x for x in labels if any(fnmatch.fnmatchcase(x, p) for p in models)]
        )
    if since is not None or until is not None:
        times = results["time"].values
        if not results.sel(time=slice(since, until)).sizes["time"]:
            raise InputError(
                f"that leaves no time; the store's are from {times[0]:g} to {times[-1]:g}"
            )
        results = results.sel(time=slice(None, until))
    return results.load()


def _run_of(store: str, results: "xr.Dataset", at: float | None) -> "xr.Dataset":
    """The first seed that has a snapshot, at the nearest value."""
    from cidflow.analysis.selection import control_name
    from cidflow.core.axes import format_range
    from cidflow.store.reader import open_snapshots

    if results.sizes["model"] > 1:
        raise InputError(
            f"a movie shows one model; give --model, such as {results['model'].values[0]}"
        )
    stack, control = open_snapshots(store, results["model"].item()), control_name(results)
    if at is None and stack.sizes[control] > 1:
        example = stack[control].values[-1]
        raise InputError(f"a movie shows one run; give its {control}, as in --at {example:g}")
    values = stack[control].values
    slack = max((values[-1] - values[0]) / len(values) / 2, 1e-6 * abs(values[0]))
    if at is not None and not values[0] - slack <= at <= values[-1] + slack:
        raise InputError(f"no run is near {control} {at:g}; there are {format_range(values)}")
    runs = stack.sel({control: at or 0}, method="nearest")
    return runs.isel(seed=int(runs["done"].any("time").values.argmax()))


def _print_conclusions(
    reports: list[dict[str, Any]], variable: str, since: float | None, control: "xr.DataArray"
) -> None:
    from cidflow.analysis import wording

    def advice(record: dict[str, Any]) -> str:
        return f"\n  Next: {record['advice']}" if record["advice"] else ""

    for one in reports:
        for bend in one["transitions"] or [one]:
            print(f"{one['model']}: {wording.bend_in_words(bend, control)}{advice(bend)}")
        if one["unreliable"]:
            print(f"  But {wording.doubt_in_words(one['unreliable'], variable)}.")
        if rows := wording.exponent_rows(one["exponents"]):
            header, *rows = ([f"  {row[0]}", *row[1:]] for row in (wording.EXPONENT_COLUMNS, *rows))
            print_table(header, rows)
    for limit in filter(None, (one["scaling"] for one in reports)):
        print(f"{wording.limit_in_words(limit, control)}{advice(limit)}")
    if any(bend["order"] for one in reports for bend in one["transitions"]):
        print(f"An order is that of the singularity of {variable}; another quantity may jump.")
    if since is not None:
        print(f"Each run was averaged from time {since:g} on, so the errors leave out any drift.")
