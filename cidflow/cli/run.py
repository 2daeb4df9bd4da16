"""The commands that start work."""

import math
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.options import (
    STORE_OPTION,
    AcceptChange,
    Budget,
    Cluster,
    Estimator,
    Limits,
    Precision,
    Replace,
    Scan,
    Scheduler,
    Sectors,
    SliceSeconds,
    Store,
    SweepArgument,
    Workers,
    check_one_cluster,
    joined,
    numbers,
    stopping_on_signals,
)
from cidflow.cli.output import disk_size, print_table, rough
from cidflow.core.errors import InputError
from cidflow.sweep.presets import preset_names, preset_summary, preset_text

if TYPE_CHECKING:
    import xarray as xr

    from cidflow.sweep.sweep import Sweep


def run(
    sweep: SweepArgument,
    store: Annotated[str | None, STORE_OPTION] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    slice_seconds: SliceSeconds = 60.0,
    refine: Annotated[
        int, typer.Option(min=0, metavar="N", help="Then add points near transitions, N times.")
    ] = 0,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the job script and the cost, and stop.")
    ] = False,
    replace: Replace = None,
    accept_change: AcceptChange = None,
    precision: Precision = None,
    budget: Budget = None,
) -> None:
    """Compute what a store lacks of a sweep."""
    check_one_cluster(workers, scheduler, cluster)
    if refine and (precision is not None or budget is not None):
        raise InputError("--precision and --budget choose their own points; leave out --refine")
    with stopping_on_signals():
        from cidflow.api import run
        from cidflow.clusters.factory import job_script
        from cidflow.sweep.sweep import Sweep

        loaded = Sweep.load(sweep)
        if dry_run:
            if cluster is not None:
                print(job_script(cluster))
            _print_forecast(loaded, store, cluster, replace or [], accept_change or [])
            if precision is not None or budget is not None:
                print("What --precision and --budget would add is not known beforehand.")
            return
        if store is None:
            raise InputError("say where the results go, as in --store out.zarr")
        with joined(scheduler) as client:
            options: dict[str, Any] = {"workers": workers, "cluster": cluster}
            changes: dict[str, Any] = {
                "replace": replace or (),
                "accept_change": accept_change or (),
                "precision": precision,
                "budget": budget,
            }
            results = run.run(
                loaded, store, client, slice_seconds=slice_seconds, **options, **changes
            )
            for step in range(1, refine + 1):
                from cidflow import analysis

                loaded, before = analysis.refine(loaded, results), loaded
                if loaded == before:
                    print("There is no transition to refine.", file=sys.stderr)
                    break
                print(f"Refining, round {step} of {refine}: {loaded}", file=sys.stderr)
                results = run.run(loaded, store, client, slice_seconds=slice_seconds, **options)
    _print_summary(results.sel(model=list(loaded.models)))
    if "outcome" in results.attrs:
        print(results.attrs["outcome"])
    print(f"The results are in {store}")


def remeasure(
    store: Store,
    estimator: Estimator = "lz77",
    scan: Scan = "hilbert",
    bins: Annotated[
        int | None, typer.Option(metavar="N", help="Quantize stored positions on N bins a side.")
    ] = None,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="Compress this field, such as headings.")
    ] = None,
    sectors: Sectors = None,
    levels: Annotated[int | None, typer.Option(metavar="N", help="Values in N levels.")] = None,
    limits: Limits = None,
    given_occupancy: Annotated[
        bool, typer.Option("--given-occupancy", help="Leave out the bits of where particles are.")
    ] = False,
    function: Annotated[
        str | None, typer.Option(metavar="MODULE:NAME", help="Your function of a snapshot instead.")
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="The variable's name.")
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Drop its stored values first.")
    ] = False,
    accept_change: Annotated[
        bool, typer.Option("--accept-change", help="Keep them though the function has changed.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Measure a store's snapshots in another way, as a new variable of its results."""
    check_one_cluster(workers, scheduler, cluster)
    with stopping_on_signals(), joined(scheduler) as client:
        from cidflow.api import run

        values = run.remeasure(
            store,
            client,
            estimator=estimator,
            scan=scan,
            bins=bins,
            field=field,
            sectors=sectors,
            levels=levels,
            limits=numbers("--limits", limits),
            given_occupancy=given_occupancy,
            function=function,
            name=name,
            replace=replace,
            accept_change=accept_change,
            workers=workers,
            cluster=cluster,
        )
    print(f"{store} has {int(values.count()):,} values of {values.name}")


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


def _print_forecast(
    sweep: "Sweep", store: str | None, cluster: str | None, replace: list[str], accept: list[str]
) -> None:
    from cidflow.clusters.factory import worker_memory
    from cidflow.engine.preflight import validate_against_store
    from cidflow.progress.forecast import forecast
    from cidflow.store.format.location import store_root

    root = None if store is None else store_root(store)
    parts = forecast(plan := validate_against_store(sweep, root, replace, accept), root)
    rows: list[list[Any]] = [
        [part.label, part.runs, part.snapshots, part.disk_bytes, part.core_seconds / 3600]
        for part in parts
    ]
    rows.append(["total", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    print_table(
        ["to do", "runs", "snapshots", "disk", "core-hours"],
        ([*row[:3], disk_size(row[3]), rough(row[4])] for row in rows),
    )
    if plan.settles:
        print(
            "That is if no run settles. Each that does saves nearly all of its cost; to see how "
            "many do, run a small size first."
        )
    if known := [part for part in parts if not math.isnan(part.memory_bytes)]:
        most = max(known, key=lambda part: part.memory_bytes)
        print(f'A worker needs about {disk_size(most.memory_bytes)} of memory, for "{most.label}".')
        if cluster and (given := worker_memory(cluster)) and given < most.memory_bytes:
            print(f"That is more than the {disk_size(given)} a core in {cluster}: raise `memory`.")
    print("These are rough: they are scaled up from short trials on this machine.")
    if math.isnan(rows[-1][-1]):
        print("A dry run calls no program and reads no data, so it cannot tell what those cost.")


def _print_summary(results: "xr.Dataset") -> None:
    from cidflow.analysis.selection import control_name, mean_and_spread, select_model, stops_in

    rows = []
    for label in results["model"].values:
        cid = select_model(results, label, "cid")
        if not cid.size:
            continue
        last, computed = mean_and_spread(cid)[0].isel(time=-1), results["done"].sel(model=label)
        runs, snapshots = int(computed.any("time").sum()), int(computed.sum())
        lowest = [float(last.min()), f"{float(last.idxmin()):g}"]
        rows.append([label, runs, snapshots, f"{float(last['time']):g}", *lowest])
    header = [
        "model",
        "runs",
        "snapshots",
        "last time",
        "lowest CID",
        f"at {control_name(results)}",
    ]
    print_table(header, rows)
    if stops := stops_in(results):
        print(f"Runs that were stopped early: {int(results[stops].count()):,}.")
