"""The commands ``run``, ``remeasure`` and ``presets``.

The heavy modules are imported inside the functions, so that ``cidflow --help`` starts quickly.
"""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated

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
    Verbose,
    Workers,
    check_one_cluster,
    parse_numbers,
    scheduler_client,
    stopping_on_signals,
)
from cidflow.cli.output import format_bytes, format_rough, print_table
from cidflow.core.errors import InputError
from cidflow.sweep.presets import preset_names, preset_summary, preset_text

if TYPE_CHECKING:
    import xarray as xr

    from cidflow.progress.forecast import Forecast
    from cidflow.sweep.sweep import Sweep

_SECONDS_PER_HOUR = 3600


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
    verbose: Verbose = 0,
) -> None:
    """Compute what a store lacks of a sweep."""
    check_one_cluster(workers, scheduler, cluster)
    has_goal = precision is not None or budget is not None
    if refine and has_goal:
        raise InputError("--precision and --budget choose their own points; leave out --refine")

    with stopping_on_signals():
        from cidflow.api.run import run as run_sweep
        from cidflow.clusters.factory import job_script
        from cidflow.sweep.sweep import Sweep

        loaded_sweep = Sweep.load(sweep)
        if dry_run:
            if cluster is not None:
                print(job_script(cluster))
            _print_forecast(
                loaded_sweep,
                store=store,
                cluster=cluster,
                replace=replace or [],
                accept_change=accept_change or [],
            )
            if has_goal:
                print("What --precision and --budget would add is not known beforehand.")
            return
        if store is None:
            raise InputError("say where the results go, as in --store out.zarr")

        with scheduler_client(scheduler) as client:
            compute = functools.partial(
                run_sweep,
                store=store,
                client=client,
                workers=workers,
                cluster=cluster,
                slice_seconds=slice_seconds,
            )
            results = compute(
                loaded_sweep,
                replace=replace or (),
                accept_change=accept_change or (),
                precision=precision,
                budget=budget,
            )
            if refine:
                loaded_sweep, results = _refine(loaded_sweep, results, compute, rounds=refine)

    _print_summary(results.sel(model=list(loaded_sweep.models)))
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
    verbose: Verbose = 0,
) -> None:
    """Measure a store's snapshots in another way, as a new variable of its results."""
    check_one_cluster(workers, scheduler, cluster)
    with stopping_on_signals(), scheduler_client(scheduler) as client:
        from cidflow.api.run import remeasure as remeasure_store

        values = remeasure_store(
            store,
            client,
            estimator=estimator,
            scan=scan,
            bins=bins,
            field=field,
            sectors=sectors,
            levels=levels,
            limits=parse_numbers("--limits", limits),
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


def _refine(
    sweep: "Sweep", results: "xr.Dataset", compute: Callable[["Sweep"], "xr.Dataset"], rounds: int
) -> tuple["Sweep", "xr.Dataset"]:
    """Add control values near the transitions and `compute` them, up to `rounds` times.

    Return the last sweep and its results.
    """
    from cidflow import analysis

    for round_number in range(1, rounds + 1):
        refined = analysis.refine(sweep, results)
        if refined == sweep:
            print("There is no transition to refine.", file=sys.stderr)
            break
        print(f"Refining, round {round_number} of {rounds}: {refined}", file=sys.stderr)
        sweep = refined
        results = compute(sweep)
    return sweep, results


def _print_forecast(
    sweep: "Sweep",
    *,
    store: str | None,
    cluster: str | None,
    replace: list[str],
    accept_change: list[str],
) -> None:
    """Print the estimated cost of the part of `sweep` that the store lacks, for ``--dry-run``."""
    from cidflow.engine.preflight import validate_against_store
    from cidflow.progress.forecast import forecast
    from cidflow.store.format.location import store_root

    root = None if store is None else store_root(store)
    plan = validate_against_store(sweep, root, replace, accept_change)
    forecasts = forecast(plan, root)

    rows = [_forecast_row(model.label, [model]) for model in forecasts]
    rows.append(_forecast_row("total", forecasts))
    print_table(["to do", "runs", "snapshots", "disk", "core-hours"], rows)
    if plan.settles:
        print(
            "That is if no run settles. Each that does saves nearly all of its cost; to see how "
            "many do, run a small size first."
        )
    _print_memory_forecast(forecasts, cluster)
    print("These are rough: they are scaled up from short trials on this machine.")
    if any(math.isnan(model.core_seconds) for model in forecasts):
        print("A dry run calls no program and reads no data, so it cannot tell what those cost.")


def _forecast_row(title: str, forecasts: Sequence["Forecast"]) -> list[str | float]:
    """Return a row of the table of costs, with the sums over `forecasts`."""
    return [
        title,
        sum(model.runs for model in forecasts),
        sum(model.snapshots for model in forecasts),
        format_bytes(sum(model.disk_bytes for model in forecasts)),
        format_rough(sum(model.core_seconds / _SECONDS_PER_HOUR for model in forecasts)),
    ]


def _print_memory_forecast(forecasts: Sequence["Forecast"], cluster: str | None) -> None:
    """Print the memory that a worker needs, and say so if the cluster file provides less."""
    from cidflow.clusters.factory import worker_memory

    with_estimate = [model for model in forecasts if not math.isnan(model.memory_bytes)]
    if not with_estimate:
        return
    largest = max(with_estimate, key=lambda model: model.memory_bytes)
    needed = largest.memory_bytes
    print(f'A worker needs about {format_bytes(needed)} of memory, for "{largest.label}".')
    available = worker_memory(cluster) if cluster else None
    if available and available < needed:
        print(
            f"That is more than the {format_bytes(available)} a core in {cluster}: raise `memory`."
        )


def _print_summary(results: "xr.Dataset") -> None:
    """Print a row for each model, with its size and its lowest mean CID at the last time."""
    from cidflow.analysis.selection import (
        control_name,
        mean_and_spread,
        select_model,
        stop_coordinate_name,
    )

    rows = []
    for label in results["model"].values:
        cid = select_model(results, label, "cid")
        if not cid.size:
            continue
        final_cid = mean_and_spread(cid)[0].isel(time=-1)
        done = results["done"].sel(model=label)
        runs = int(done.any("time").sum())
        snapshots = int(done.sum())
        last_time = f"{float(final_cid['time']):g}"
        control_at_minimum = f"{float(final_cid.idxmin()):g}"
        rows.append([label, runs, snapshots, last_time, float(final_cid.min()), control_at_minimum])

    control = control_name(results)
    print_table(["model", "runs", "snapshots", "last time", "lowest CID", f"at {control}"], rows)
    if stop_coordinate := stop_coordinate_name(results):
        print(f"Runs that were stopped early: {int(results[stop_coordinate].count()):,}.")
