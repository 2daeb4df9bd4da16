"""The commands that look after a store."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cidflow.cli.options import Store
from cidflow.cli.output import disk_size, print_table
from cidflow.core.errors import InputError

if TYPE_CHECKING:
    from cidflow.store.removal import Removal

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
    from cidflow.store.removal import Removal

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
    from cidflow.store import packing
    from cidflow.store.places import store_root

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
