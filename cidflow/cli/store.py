"""The commands that inspect and maintain a store: ``status``, ``remove`` and ``pack``.

The docstring of a command is its ``--help`` text. Each command imports the store's modules when it
runs, so that the command line starts quickly.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.options import AsJson, Readable, Store
from cidflow.cli.output import format_bytes, format_rough, print_json, print_table
from cidflow.core.errors import InputError

if TYPE_CHECKING:
    from cidflow.store.maintenance.packing import PackSummary
    from cidflow.store.maintenance.removal import Removal
    from cidflow.store.maintenance.verification import Damage, Verification

_MAX_MESSAGES = 10
"""The number of failures, and of warnings, that ``status`` prints."""

_MAX_LISTED_FILES = 50
"""The number of files that ``status --verify`` and ``pack`` list."""


def status(
    store: Readable,
    as_json: AsJson = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read every chunk, and mark the damaged to be rebuilt.")
    ] = False,
) -> None:
    """Show what is done and what is left. The exit status is 0 only if all is done and sound."""
    from cidflow.service.job import open_if_export, read_any_status
    from cidflow.store.format.location import locate_store
    from cidflow.store.maintenance import verification

    location = locate_store(store)
    checked = None
    if verify:
        if open_if_export(location) is not None:
            raise InputError(f"{location} is an export; only a store or a pack can be verified")
        checked = verification.verify(location)
    report = read_any_status(location).to_dict()
    if as_json:
        if checked is not None:
            report["damage"] = [_damage_to_json(item) for item in checked.damage]
            report["damage_marked"] = checked.marked
        print_json(report)
    else:
        _print_status(report)
        if checked is not None:
            _print_verification(checked)
    is_damaged = checked is not None and bool(checked.damage)
    raise typer.Exit(0 if report["state"] == "done" and not is_damaged else 1)


def _damage_to_json(damage: "Damage") -> dict[str, Any]:
    table: dict[str, Any] = {"path": str(damage.path), "problem": damage.problem}
    if damage.final:
        table["final"] = True
    return table


def _print_status(report: dict[str, Any]) -> None:
    """Print the result of `Status.to_dict` as text."""
    message = f" ({report['message']})" if report["message"] else ""
    print(f"{report['store']}: {report['state']}{message}")
    rows = []
    for label, model in report["models"].items():
        run_counts = [model["runs"][key] for key in ("total", "done", "failed")]
        rows.append([label, *run_counts, *model["snapshots"].values()])
    print_table(["model", "runs", "done", "failed", "snapshots", "done"], rows)
    line = "Runs: {done:,} done, {running:,} running, {failed:,} failed, {remaining:,} remaining."
    print(line.format(**report["runs"]))
    if report["workers"] is not None:
        print(f"Workers: {report['workers']:,}. Jobs in the queue: {report['jobs_waiting']:,}.")
    if report["core_hours_left"] is not None:
        _print_work_left(report["core_hours_left"], report["seconds_left"])
    for failure in report["failures"][:_MAX_MESSAGES]:
        run = ", ".join(f"{key} {value}" for key, value in failure.items() if key != "traceback")
        last_line = failure["traceback"].strip().splitlines()[-1]
        print(f"Failed: {run}: {last_line}")
    for outcome in report.get("outcomes", []):
        print(outcome["message"])
    for warning in report.get("remarks", [])[:_MAX_MESSAGES]:
        print(f"Note: {warning}")
    if report["failures"]:
        print("With --json, every failure is listed with its traceback.")


def _print_work_left(core_hours: float, wall_seconds: float | None) -> None:
    from cidflow.core.formatting import format_duration

    wall_time = "" if wall_seconds is None else f", or {format_duration(wall_seconds)}"
    print(f"Left: about {format_rough(core_hours)} core-hours{wall_time}.")


def _print_verification(verification: "Verification") -> None:
    """Print the damaged files, and what the user can do about them."""
    damage = verification.damage
    for item in damage[:_MAX_LISTED_FILES]:
        consequence = ", and cannot be made again; its results stand" if item.final else ""
        print(f"Damaged: {item.path} is {item.problem}{consequence}")
    if not damage:
        print("Everything that is done was read, and is sound.")
    elif all(item.final for item in damage):
        print("A program wrote these, and need not write the same again. Restore them from a copy.")
    elif verification.marked:
        print(f"Damaged files: {len(damage):,}. Run the sweep again to rebuild them.")
    else:
        print("The store is in use or read-only. Verify again later, to have the damage rebuilt.")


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
    from cidflow.store.retention import Keep

    if keep not in (None, Keep.LAST, Keep.NONE):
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
    if not (yes or _user_confirms()):
        print("Nothing was deleted. With --yes, nothing is asked.", file=sys.stderr)
        raise typer.Exit(1)
    removal.carry_out()
    print("Deleted.")


def _print_losses(removal: "Removal") -> None:
    """Print what a removal would delete from each model."""
    print(f"To be deleted from {removal.root}:")
    rows = [
        [loss.label, loss.results, loss.snapshots, loss.files, format_bytes(loss.disk_bytes)]
        for loss in removal.losses
    ]
    print_table(["model", "results", "snapshots", "files", "disk"], rows)
    for loss in removal.losses:
        if loss.final:
            print(f'No sweep can make those of "{loss.label}" again.')


def _user_confirms() -> bool:
    """Ask whether to delete. If there is no input to read, the answer is no."""
    try:
        return input("Delete these? [y/N] ").strip().lower() in ("y", "yes")
    except (EOFError, OSError):
        print()
        return False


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
    print(f"Wrote {output}: {summary.files:,} files, {format_bytes(output.stat().st_size)}")
    _print_links_and_omissions(root, summary)


def _print_links_and_omissions(root: Path, summary: "PackSummary") -> None:
    """Print the links that a pack has followed, and then the links and files that it left out."""
    lines = [
        f"Followed the link {link.relative_to(root)} -> {link.readlink()}"
        for link in summary.followed
    ]
    for path in sorted(summary.left_out, key=lambda path: not path.is_symlink()):
        if path.is_symlink():
            lines.append(f"Left out the link {path.relative_to(root)} -> {path.readlink()}")
        else:
            lines.append(f"Left out {path.relative_to(root)}, which cidflow did not write")
    for line in lines[:_MAX_LISTED_FILES]:
        print(line)
    if len(lines) > _MAX_LISTED_FILES:
        print(
            f"In all, {len(summary.followed):,} links were followed "
            f"and {len(summary.left_out):,} files or folders were left out."
        )
