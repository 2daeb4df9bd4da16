"""Assembling the report from its parts, and writing it to a file.

The page has a bounded size, however large the store is. Whatever does not fit is listed in the
page itself, under "What this report leaves out".
"""

import datetime
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import xarray as xr
from bokeh.resources import Resources

from cidflow.analysis.sections.content import ModelContent
from cidflow.analysis.selection import control_name, select_variable
from cidflow.analysis.summary import Summary
from cidflow.analysis.wording import axis_title
from cidflow.core.errors import InputError
from cidflow.core.filesystem import atomic_write, refuse_url
from cidflow.core.formatting import format_count
from cidflow.core.version import __version__
from cidflow.report.charts import plot_to_data_url
from cidflow.report.gallery import Budget, Gallery, build_gallery
from cidflow.report.methods import describe_methods
from cidflow.report.model_panel import build_panel
from cidflow.report.sweep_file import format_sweep_file
from cidflow.service.job import open_if_export, read_any_status
from cidflow.store import status_files
from cidflow.store.exports import manifest_of
from cidflow.store.format.location import StoreLocation, locate_store
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel

_MAX_MODELS = 24
_MAX_MODELS_IN_SWEEP_FILE = 96
_MAX_FAILURES = 20
_MAX_TRACEBACK_CHARACTERS = 8000

# All the models share these three budgets.
_CURVE_NUMBERS = 500_000
_PICTURE_BYTES = 11e6
_PICTURE_SECONDS = 16.0

# Every report contains this tag, by which it is recognised as safe to overwrite.
_GENERATOR_TAG = b'<meta name="generator" content="cidflow'


class _Failure(NamedTuple):
    """A failed run, as the template shows it."""

    run: str
    traceback: str


def check_target(path: Path) -> None:
    """Raise InputError unless `path` names a local HTML file that is new, empty or a report."""
    refuse_url(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name must end in .html")
    has_content = path.exists() and path.stat().st_size > 0
    if path.is_dir() or (has_content and _GENERATOR_TAG not in path.read_bytes()):
        raise InputError(f"{path} would be overwritten, and is no report; give another name")


def write_report(
    store: str,
    results: xr.Dataset,
    path: Path,
    *,
    variable: str,
    since: float | None,
    until: float | None,
) -> None:
    """Write the report of a store, a pack or an export to `path`.

    `results` were loaded from `store`, and may hold only some of its models, and only its times up
    to `until`. The conclusions are drawn from `variable`, averaged from the time `since` on.
    """
    location = locate_store(store)
    manifest = manifest_of(results)
    status = read_any_status(location).to_dict()
    stored_models = Manifest.read(location).models if open_if_export(location) is None else {}

    values = select_variable(results, variable)
    labels = values["model"].values.tolist()
    started = values["model"].values[values.notnull().any(values.dims[1:]).values].tolist()
    shown = started[:_MAX_MODELS]
    summary = Summary(results, shown, variable, since)
    contents = {label: summary.model_content(label) for label in shown}
    galleries = _build_galleries(location, stored_models, results, contents)
    panels = [
        build_panel(
            results,
            label,
            variable=variable,
            content=contents[label],
            gallery=galleries[label],
            max_numbers=_CURVE_NUMBERS / len(shown),
        )
        for label in shown
    ]

    omissions = _describe_omitted_models(status["models"], labels, started, variable)
    if not stored_models:
        omissions.append("Snapshots, as an export has none.")
    for panel in panels:
        omissions += panel.omissions
    if len(status["failures"]) > _MAX_FAILURES:
        further = format_count(len(status["failures"]) - _MAX_FAILURES, "further failure")
        omissions.append(f"{further}; `cidflow status --json` has them all.")

    # The outcome of a search for a precision concerns CID at the search's own last time.
    outcomes_apply = variable == "cid" and since is None and until is None
    outcomes = status.get("outcomes", []) if outcomes_apply else []
    steered = bool(stored_models) and _was_steered(location, started)

    page = _load_template().render(
        name=location.name,
        date=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        version=__version__,
        status=status,
        failures=[_format_failure(failure) for failure in status["failures"][:_MAX_FAILURES]],
        control=axis_title(results[control_name(results)]),
        variable=variable,
        panels=panels,
        joint_conclusions=summary.joint_conclusions(),
        outcomes=[outcome["message"] for outcome in outcomes if outcome["model"] in shown],
        charts=[(chart, plot_to_data_url(chart.plot)) for chart in summary.charts()],
        omissions=omissions,
        methods=describe_methods(
            results, manifest, analysis_sentences=summary.methods(), steered=steered
        ),
        sweep=format_sweep_file(manifest, results, _MAX_MODELS_IN_SWEEP_FILE) if manifest else "",
        versions=manifest.versions if manifest else (),
        bokeh_script=Resources(mode="inline", components=["bokeh"]).render_js(),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    atomic_write(path, page.encode(errors="replace"), shared=False)


def _build_galleries(
    location: StoreLocation,
    stored_models: Mapping[str, StoredModel],
    results: xr.Dataset,
    contents: Mapping[str, ModelContent],
) -> dict[str, Gallery]:
    """Share the budget for pictures among the models of `contents`.

    Models with few snapshots go first, and leave what they do not use to the others. An export has
    no `stored_models`, so its galleries are empty.
    """
    if not stored_models:
        return {label: Gallery() for label in contents}
    done = {label: results["done"].sel(model=label).reset_coords(drop=True) for label in contents}
    seconds_left = _PICTURE_SECONDS
    bytes_left = _PICTURE_BYTES
    galleries: dict[str, Gallery] = {}
    for label in sorted(contents, key=lambda label: int(done[label].sum())):
        models_left = len(contents) - len(galleries)
        gallery = build_gallery(
            location,
            label,
            stored_models[label],
            done=done[label],
            focus=[marker.location for marker in contents[label].markers],
            budget=Budget(seconds=seconds_left / models_left, size=bytes_left / models_left),
        )
        galleries[label] = gallery
        seconds_left -= gallery.seconds
        bytes_left -= gallery.size
    return galleries


def _describe_omitted_models(
    in_store: Collection[str], selected: Sequence[str], started: Sequence[str], variable: str
) -> list[str]:
    """Say which models have no panel. `started` are those of `selected` that have a value."""
    omissions = []
    excess = started[_MAX_MODELS:]
    if excess:
        omissions.append(
            f"{format_count(len(excess), 'model')} beyond the first {_MAX_MODELS}, "
            f"from {excess[0]} on. Choose among them with --model."
        )
    waiting = [label for label in selected if label not in started]
    if waiting:
        omissions.append(f"With no value of {variable} yet: {', '.join(waiting[:_MAX_MODELS])}.")
    unselected = set(in_store) - set(selected)
    if unselected:
        omissions.append(f"{format_count(len(unselected), 'model')} that were not asked for.")
    return omissions


def _was_steered(location: StoreLocation, labels: Collection[str]) -> bool:
    """Return whether a search for a precision has spent time on any of these models."""
    return any(label in labels for label, *_ in status_files.SPENT.read(location))


def _format_failure(failure: Mapping[str, Any]) -> _Failure:
    """Convert one of the ``failures`` of a status. A long traceback keeps only its end."""
    run = ", ".join(f"{key} {value}" for key, value in failure.items() if key != "traceback")
    return _Failure(run, failure["traceback"].strip()[-_MAX_TRACEBACK_CHARACTERS:])


def _load_template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cidflow.report", "web"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html")
