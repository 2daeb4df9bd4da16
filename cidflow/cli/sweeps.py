"""The commands that start work."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow._errors import InputError
from cidflow.cli.output import disk_size, print_table
from cidflow.cli.signals import stopping_on_signals
from cidflow.sweep.presets import preset_names, preset_summary, preset_text

if TYPE_CHECKING:
    import xarray as xr

    from cidflow.sweep.sweep import Sweep


def run(
    sweep: Annotated[str, typer.Argument(help="A sweep file, or the name of a preset.")],
    store: Annotated[
        str | None, typer.Option(metavar="OUT.zarr", help="The store to create, resume or extend.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local workers; by default one a core.")
    ] = None,
    slice_seconds: Annotated[
        float, typer.Option(metavar="S", help="The longest time between a run's checkpoints.")
    ] = 60.0,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the work, disk and time needed, and stop.")
    ] = False,
) -> None:
    """Compute what a store lacks of a sweep."""
    with stopping_on_signals():
        from cidflow.sweep.sweep import Sweep

        loaded = Sweep.load(sweep)
        if dry_run:
            _print_forecast(loaded, store)
            return
        if store is None:
            raise InputError("say where the results go, as in --store out.zarr")
        from cidflow.engine import running

        results = running.run(loaded, store, workers=workers, slice_seconds=slice_seconds)
    _print_summary(results.sel(model=list(loaded.models)))
    print(f"The results are in {store}")


def presets(
    name: Annotated[str | None, typer.Argument(help="The preset to print as a sweep file.")] = None,
) -> None:
    """List the presets, or print one as a starting point."""
    if name is not None:
        print(preset_text(name), end="")
        return
    width = max(map(len, preset_names()))
    for preset in preset_names():
        print(f"{preset:{width}}  {preset_summary(preset)}")


def _print_forecast(sweep: "Sweep", store: str | Path | None) -> None:
    from cidflow.engine.forecast import forecast
    from cidflow.store.layout import store_root

    rows: list[list[Any]] = [
        [part.label, part.runs, part.snapshots, part.disk_bytes, part.core_seconds / 3600]
        for part in forecast(sweep, None if store is None else store_root(store))
    ]
    rows.append(["total", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    print_table(
        ["to do", "runs", "snapshots", "disk", "core-hours"],
        ([*row[:3], disk_size(row[3]), f"{float(f'{row[4]:.2g}'):,g}"] for row in rows),
    )
    print("Disk and core-hours are rough: they are scaled up from short trials on this machine.")


def _print_summary(results: "xr.Dataset") -> None:
    from cidflow.analysis.selection import control_of, mean_and_spread, one_model

    rows = []
    for label in results["model"].values:
        cid = one_model(results, label, "cid")
        last = mean_and_spread(cid)[0].isel(time=-1)
        runs, snapshots = int(cid.notnull().any("time").sum()), int(cid.count())
        lowest = [float(last.min()), f"{float(last.idxmin()):g}"]
        rows.append([label, runs, snapshots, f"{float(last['time']):g}", *lowest])
    header = ["model", "runs", "snapshots", "last time", "lowest CID", f"at {control_of(results)}"]
    print_table(header, rows)
