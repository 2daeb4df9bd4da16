"""Putting a report together."""

import base64
import contextlib
import datetime
import io
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from bokeh.resources import Resources

from cidflow import analysis, plots
from cidflow.analysis import wording
from cidflow.analysis.selection import (
    FROM_SIZE,
    control_name,
    select_model,
    select_variable,
    stop_times,
)
from cidflow.analysis.summary import summarize
from cidflow.core.errors import InputError
from cidflow.core.filesystem import atomic_write, refuse_url
from cidflow.core.version import __version__
from cidflow.progress.tally import format_count
from cidflow.report.charts import chart, curves_of
from cidflow.report.methods import methods
from cidflow.report.pictures import Gallery, gallery
from cidflow.report.sweep_file import sweep_file
from cidflow.service.job import export_at, status_of
from cidflow.store import status_files
from cidflow.store.exports import manifest_of
from cidflow.store.format.location import StoreLocation, locate_store
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel

_MOST_MODELS, _MOST_FAILURES, _MOST_DIAGRAMS = 24, 20, 4
# All the models share these.
_NUMBERS, _PICTURE_BYTES, _PICTURE_SECONDS = 500_000, 11e6, 16.0
_LONGEST_TRACEBACK = 8000
_MARK = b'<meta name="generator" content="cidflow'


def check_target(path: Path) -> None:
    refuse_url(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name must end in .html")
    if path.is_dir() or (path.exists() and path.stat().st_size and _MARK not in path.read_bytes()):
        raise InputError(f"{path} would be overwritten, and is no report; give another name")


def write_report(
    store: str,
    results: xr.Dataset,
    path: Path,
    variable: str,
    since: float | None,
    until: float | None,
) -> None:
    """`results` are loaded from `store`, and may be only some of its models and times."""
    place, manifest = locate_store(store), manifest_of(results)
    status, control = status_of(place).to_dict(), results[control_name(results)]
    values = select_variable(results, variable)
    started = values["model"].values[values.notnull().any(values.dims[1:]).values].tolist()
    shown, left_out = started[:_MOST_MODELS], []
    if others := started[_MOST_MODELS:]:
        left_out.append(
            f"{format_count(len(others), 'model')} beyond the first {_MOST_MODELS}, "
            f"from {others[0]} on. "
            "Choose among them with --model."
        )
    if waiting := [label for label in values["model"].values if label not in started]:
        left_out.append(f"With no value of {variable} yet: {', '.join(waiting[:_MOST_MODELS])}.")
    if unchosen := status["models"].keys() - set(values["model"].values):
        left_out.append(f"{format_count(len(unchosen), 'model')} that were not asked for.")
    reports = summarize(results.sel(model=shown), variable, since) if shown else []
    stored = Manifest.read(place).models if export_at(place) is None else {}
    if not stored:
        left_out.append("Snapshots, as an export has none.")
    galleries = _galleries(place, stored, results, reports) if stored else {}
    sections = [
        _section(
            results,
            report,
            galleries.get(report["model"], Gallery()),
            variable,
            len(shown),
            left_out,
        )
        for report in reports
    ]
    fitted = any(report["exponents"] for report in reports)
    steered = bool(stored) and any(label in started for label, *_ in status_files.SPENT.read(place))
    text, works = methods(results, manifest, variable, since, fitted=fitted, steered=steered)
    # A search for a precision speaks of CID at its own last time.
    outcomes = status.get("outcomes", []) if (variable, since, until) == ("cid", None, None) else []
    failures = [
        {
            "run": ", ".join(f"{k} {v}" for k, v in failure.items() if k != "traceback"),
            "traceback": failure["traceback"].strip()[-_LONGEST_TRACEBACK:],
        }
        for failure in status["failures"][:_MOST_FAILURES]
    ]
    if more := len(status["failures"]) - len(failures):
        left_out.append(
            f"{format_count(more, 'further failure')}; `cidflow status --json` has them all."
        )
    attributes = manifest.to_attributes() if manifest else {}
    page = _template().render(
        name=place.name,
        date=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        version=__version__,
        status=status,
        failures=failures,
        control=wording.axis_title(control),
        variable=variable,
        sections=sections,
        limits=[
            (wording.limit_in_words(limit, control), limit["advice"])
            for report in reports
            if (limit := report["scaling"])
        ],
        outcomes=[outcome["message"] for outcome in outcomes if outcome["model"] in shown],
        columns=wording.EXPONENT_COLUMNS,
        diagrams=_diagrams(results.sel(model=started), variable, since),
        left_out=left_out,
        methods=text,
        works=works,
        sweep=sweep_file(manifest, results, 4 * _MOST_MODELS) if manifest else "",
        versions=attributes.get("versions", ()),
        library=Resources(mode="inline", components=["bokeh"]).render_js(),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    atomic_write(path, page.encode(errors="replace"), shared=False)


def _galleries(
    place: StoreLocation,
    stored: dict[str, StoredModel],
    results: xr.Dataset,
    reports: list[wording.Record],
) -> dict[str, Gallery]:
    """Those with few snapshots go first, and leave the rest of their share to the others."""
    done = {
        r["model"]: results["done"].sel(model=r["model"]).reset_coords(drop=True) for r in reports
    }
    galleries, seconds, size = dict[str, Gallery](), _PICTURE_SECONDS, _PICTURE_BYTES
    for report in sorted(reports, key=lambda report: int(done[report["model"]].sum())):
        label, left = report["model"], len(reports) - len(galleries)
        places = [bend["critical"] for bend in report["transitions"]]
        found = gallery(
            place, label, stored[label], done[label], places, seconds / left, size / left
        )
        galleries[label], seconds, size = found, seconds - found.seconds, size - found.size
    return galleries


def _section(
    results: xr.Dataset,
    report: wording.Record,
    pictures: Gallery,
    variable: str,
    models: int,
    left_out: list[str],
) -> dict[str, Any]:
    label, control = report["model"], results[control_name(results)]
    own = results.sel(model=[label])
    names = [
        variable,
        *(str(n) for n in own if n not in ("done", "factors", "cid_raw") and own[n].count()),
    ]
    variables = {name: select_model(own, label, name) for name in names}
    curves, shape = curves_of(variables, _NUMBERS / models), variables[variable].shape
    if (len(curves["x"]), len(curves["times"])) != shape[:2]:
        left_out.append(
            f"{label}: the curves show {len(curves['x']):,} of {shape[0]:,} values and "
            f"{len(curves['times']):,} of {shape[1]:,} times. The conclusions use them all."
        )
    if len(pictures.pictures) < pictures.stored:
        unread = f" {pictures.unread:,} could not be read." * bool(pictures.unread)
        left_out.append(
            f"{label}: {len(pictures.pictures):,} of {pictures.stored:,} points have a picture; "
            f"the others show the nearest.{unread}"
        )
    bends, doubt = report["transitions"], report["unreliable"]
    return {
        "label": label,
        "parameters": ", ".join(
            f"{name} = {value:.12g}" if isinstance(value, float) else f"{name} = {value}"
            for name, column in own["model"].coords.items()
            if name != "model" and (value := column.item()) == value and value != ""
        ),
        "findings": [(wording.bend_in_words(b, control), b["advice"]) for b in bends or [report]],
        "exponents": wording.exponent_rows(report["exponents"]),
        "doubt": doubt and wording.doubt_in_words(doubt, variable),
        "stopped": len(stop_times(own)),
        "shaded": bool(bends),
        "data": {
            **curves,
            "control": str(control.name),
            "start": bends[0]["critical"] if bends else curves["x"][len(curves["x"]) // 2],
            "variable": variable,
            "pictures": pictures.pictures,
            "chart": chart(control, own["time"], curves, bends),
        },
    }


def _diagrams(results: xr.Dataset, variable: str, since: float | None) -> list[dict[str, str]]:
    """For each three or more models that differ in one number alone, which is not their size."""
    columns = {
        str(n): c.values
        for n, c in results["model"].coords.items()
        if n not in ("model", *FROM_SIZE)
    }
    families: dict[tuple[str, str], list[int]] = {}
    for name in (n for n, values in columns.items() if values.dtype.kind in "iuf" and n != "size"):
        for row in np.flatnonzero(np.isfinite(columns[name])).tolist():
            rest = str([values[row] for other, values in columns.items() if other != name])
            families.setdefault((name, rest), []).append(row)
    diagrams: list[dict[str, str]] = []
    for (name, _), rows in families.items():
        if 3 <= len(rows) <= _MOST_MODELS and len(diagrams) < _MOST_DIAGRAMS:
            with contextlib.suppress(InputError):  # Two of them may be the same model.
                diagram = analysis.phase_diagram(
                    results.isel(model=rows), name, variable, since=since
                )
                figure: Any = plots.phase_diagram(diagram).figure
                figure.savefig(buffer := io.BytesIO(), format="png", dpi=200)
                plt.close(figure)
                labels = results["model"].values[rows]
                image = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
                diagrams.append(
                    {"over": name, "models": f"{labels[0]} to {labels[-1]}", "image": image}
                )
    return diagrams


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cidflow.report", "web"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html")
