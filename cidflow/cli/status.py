"""The ``status`` command."""

from typing import Annotated, Any

import typer

from cidflow.cli.options import AsJson, Readable
from cidflow.cli.output import print_json, print_table, rough
from cidflow.core.errors import InputError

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
    from cidflow.store import verification
    from cidflow.store.places import locate

    place = locate(store)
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
    from cidflow.progress.tally import duration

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
        pace = "" if report["seconds_left"] is None else f", or {duration(report['seconds_left'])}"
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
