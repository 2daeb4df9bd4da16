"""The commands that read a store."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cidflow._errors import InputError
from cidflow.cli.output import print_json, print_table

if TYPE_CHECKING:
    from cidflow.engine.status import Status

Store = Annotated[str, typer.Argument(metavar="STORE", help="The store's folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_FAILURES_SHOWN = 10


def status(store: Store, as_json: AsJson = False) -> None:
    """Show what is done and what is left. The exit status is 0 only if all is done."""
    from cidflow.engine.status import read_status

    state = read_status(store)
    if as_json:
        print_json(state.to_dict())
    else:
        _print_status(state)
    raise typer.Exit(0 if state.state == "done" else 1)


def plot(
    store: Store,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The figure's file: .png, .pdf, .svg, ...")
    ] = Path("cid.png"),
) -> None:
    """Draw CID against density at several times, one panel a model."""
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if output.suffix[1:].lower() not in formats:
        raise InputError(f"{output}: the name must end in one of .{', .'.join(sorted(formats))}")
    matplotlib.use("agg")
    from cidflow.plots import overview
    from cidflow.store.reader import open_results

    figure = overview(open_results(store).load())
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=150)
    print(f"Wrote {output}")


def _print_status(status: "Status") -> None:
    from cidflow.engine.progress import duration

    total = status.total
    print(f"{status.store}: {status.state}")
    rows = [
        [
            label,
            model.runs,
            model.runs_done,
            model.runs_failed,
            model.snapshots,
            model.snapshots_done,
        ]
        for label, model in status.models.items()
    ]
    print_table(["model", "runs", "done", "failed", "snapshots", "done"], rows)
    print(
        f"Runs: {total.runs_done:,} done, {total.runs_running:,} running, "
        f"{total.runs_failed:,} failed, {total.runs_remaining:,} remaining."
    )
    if status.state == "running":
        print(f"Workers: {total.workers:,}. Jobs waiting in the queue: {total.jobs_waiting:,}.")
        if total.core_seconds_left is not None:
            pace = "" if total.seconds_left is None else f", or {duration(total.seconds_left)}"
            print(f"Left: about {total.core_seconds_left / 3600:.2g} core-hours{pace}.")
    elif status.state != "done":
        print("No driver is running. Run the sweep again to do what is missing.")
    for failure in status.failures[:_FAILURES_SHOWN]:
        run = f"{failure.model}, {status.control} {failure.value:g}, seed {failure.seed}"
        print(f"Failed: {run}: {failure.traceback.strip().splitlines()[-1]}")
    if status.failures:
        print("With --json, every failure is listed with its traceback.")
