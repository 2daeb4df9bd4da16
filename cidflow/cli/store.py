"""The ``status`` command.

The commands that look after a store.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.options import AsJson, Readable, Store
from cidflow.cli.output import disk_size, print_json, print_table, rough
from cidflow.core.errors import InputError

if TYPE_CHECKING:
    from cidflow.store.maintenance.removal import Removal

_SHOWN = 10


def status(
    store: Readable,
    as_json: AsJson = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read every chunk, and mark the damaged to be rebuilt.")
    ] = False,
) -> None:
    """Show what is done and what is left. The exit status is 0 only if all is done and sound."""
    from cidflow.service.job import export_at, status_of
    from cidflow.store.format.location import locate_store
    from cidflow.store.maintenance import verification

    place = locate_store(store)
    if verify and export_at(place) is not None:
        raise InputError(f"{place} is an export; only a store or a pack can be verified")
    damage, marked = verification.verify(place) if verify else ([], True)
    report = status_of(place).to_dict()
    if verify:
        report["damage"] = [
            {
                "path": str(item.path),
                "problem": item.problem,
                **({"final": True} if item.final else {}),
            }
            for item in damage
        ]
        report["damage_marked"] = marked
    if as_json:
        print_json(report)
    else:
        _print_status(report)
        if verify:
            _print_damage(report)
    raise typer.Exit(0 if report["state"] == "done" and not damage else 1)


def _print_status(report: dict[str, Any]) -> None:
    from cidflow.progress.tally import format_duration

    message = f" ({report['message']})" if report["message"] else ""
    print(f"{report['store']}: {report['state']}{message}")
    rows = [
        [label, *map(model["runs"].get, ("total", "done", "failed")), *model["snapshots"].values()]
        for label, model in report["models"].items()
    ]
    print_table(["model", "runs", "done", "failed", "snapshots", "done"], rows)
    line = "Runs: {done:,} done, {running:,} running, {failed:,} failed, {remaining:,} remaining."
    print(line.format(**report["runs"]))
    if report["workers"] is not None:
        print(f"Workers: {report['workers']:,}. Jobs in the queue: {report['jobs_waiting']:,}.")
    if (hours := report["core_hours_left"]) is not None:
        pace = (
            ""
            if report["seconds_left"] is None
            else f", or {format_duration(report['seconds_left'])}"
        )
        print(f"Left: about {rough(hours)} core-hours{pace}.")
    for failure in report["failures"][:_SHOWN]:
        run = ", ".join(f"{key} {value}" for key, value in failure.items() if key != "traceback")
        print(f"Failed: {run}: {failure['traceback'].strip().splitlines()[-1]}")
    for outcome in report.get("outcomes", []):
        print(outcome["message"])
    for remark in report.get("remarks", [])[:_SHOWN]:
        print(f"Note: {remark}")
    if report["failures"]:
        print("With --json, every failure is listed with its traceback.")


def _print_damage(report: dict[str, Any]) -> None:
    for item in report["damage"][: 5 * _SHOWN]:
        final = ", and cannot be made again; its results stand" * ("final" in item)
        print(f"Damaged: {item['path']} is {item['problem']}{final}")
    if not report["damage"]:
        print("Everything that is done was read, and is sound.")
    elif all("final" in item for item in report["damage"]):
        print("A program wrote these, and need not write the same again. Restore them from a copy.")
    elif report["damage_marked"]:
        print(f"Damaged files: {len(report['damage']):,}. Run the sweep again to rebuild them.")
    else:
        print("The store is in use or read-only. Verify again later, to have the damage rebuilt.")


_MAX_LINES = 50


def remove(
    store: Store,
    model: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="The model; give it again for more.")
    ] = None,
    keep: Annotated[
        str | None,
        typer.Option(metavar="last|none", help="Keep the results, and only these snapshots."),
    ] = None,
    broken_runs: Annotated[
        bool,
        typer.Option(
            "--broken-runs",
            help="Take each run of a program that cannot go on back to its last complete call.",
        ),
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
) -> None:
    """Drop a model from a store, or thin its snapshots."""
    from cidflow.service.job import Job
    from cidflow.store.maintenance.removal import Removal

    if keep not in (None, "last", "none"):
        raise InputError(f'--keep takes "last" or "none", got "{keep}"')
    if keep and broken_runs:
        raise InputError("give either --keep or --broken-runs, not both")
    if not (model or keep or broken_runs):
        raise InputError("say what to remove: --model LABEL, or --keep last to thin snapshots")
    job = Job(store)
    if job.status().state in ("running", "queued"):
        raise InputError(f"{job.store} is in use: wait for its sweep to end, or cancel it")
    removal = Removal.plan(job.store, model or [], keep, broken_runs=broken_runs)
    if not removal.losses:
        print("There is nothing to delete.")
        return
    _print_losses(removal)
    if not (yes or _agrees()):
        print("Nothing was deleted. With --yes, nothing is asked.", file=sys.stderr)
        raise typer.Exit(1)
    removal.carry_out()
    print("Deleted.")


def pack(
    store: Store,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.zip", help="The pack.")],
    snapshots: Annotated[
        bool, typer.Option(help="Without them, finished runs leave only their results.")
    ] = True,
) -> None:
    """Put a store into one zip file, which can be read as it is."""
    from cidflow.store.format.location import store_root
    from cidflow.store.maintenance import packing

    output = output.expanduser()
    root = store_root(store)
    summary = packing.pack(root, output, snapshots=snapshots)
    print(f"Wrote {output}: {summary.files:,} files, {disk_size(output.stat().st_size)}")
    lines = [f"Followed the link {p.relative_to(root)} -> {p.readlink()}" for p in summary.followed]
    for path in sorted(summary.left_out, key=lambda path: not path.is_symlink()):
        if path.is_symlink():
            lines.append(f"Left out the link {path.relative_to(root)} -> {path.readlink()}")
        else:
            lines.append(f"Left out {path.relative_to(root)}, which cidflow did not write")
    for line in lines[:_MAX_LINES]:
        print(line)
    if len(lines) > _MAX_LINES:
        print(f"In all, {len(summary.followed):,} links were followed", end=" ")
        print(f"and {len(summary.left_out):,} files or folders were left out.")


def _print_losses(removal: "Removal") -> None:
    print(f"To be deleted from {removal.root}:")
    print_table(
        ["model", "results", "snapshots", "files", "disk"],
        (
            [o.label, o.results, o.snapshots, o.files, disk_size(o.disk_bytes)]
            for o in removal.losses
        ),
    )
    for loss in removal.losses:
        if loss.final:
            print(f'No sweep can make those of "{loss.label}" again.')


def _agrees() -> bool:
    try:
        return input("Delete these? [y/N] ").strip().lower() in ("y", "yes")
    except (EOFError, OSError):
        print()
        return False
