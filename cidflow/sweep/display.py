"""The text and HTML representations of a sweep, for the Python prompt and for notebooks."""

import html
from collections.abc import Iterable

from cidflow.core.axes import format_range
from cidflow.sweep.plan import Part, Plan

_MAX_ROWS = 20  # Further models are only counted, so that the table fits on a screen.


def format_size(plan: Plan) -> str:
    """Describe the size of a plan, as in "6 runs, 24 snapshots"."""
    if any(part.source.discovers_points for part in plan.parts):
        return "the runs that its files hold"
    runs = sum(part.axes.runs for part in plan.parts)
    snapshots = sum(part.axes.snapshots for part in plan.parts)
    return f"{runs:,} runs, {snapshots:,} snapshots"


def format_html(plan: Plan) -> str:
    """Return an HTML table with one row for each model, followed by the plan's settings."""
    header = _html_row("th", ("model", "parameters", plan.control.name, "time", "seed", "runs"))
    rows = "".join(_html_row("td", _cells(part)) for part in plan.parts[:_MAX_ROWS])

    notes = []
    if len(plan.parts) > _MAX_ROWS:
        notes.append(f"and {len(plan.parts) - _MAX_ROWS} more models")
    notes.append(f"measures {', '.join(['cid', *plan.measurements])}")
    if plan.keep:
        notes.append(f'keep = "{plan.keep}"')
    if plan.settles:
        notes.append('until = "settled"')

    footer = html.escape("; ".join(notes))
    return f"<b>Sweep</b> of {format_size(plan)}<table>{header}{rows}</table>{footer}"


def _cells(part: Part) -> list[str]:
    """Return the texts in one model's row of the table."""
    return [
        part.label,
        ", ".join(f"{key} = {value}" for key, value in part.source.table().items()),
        format_range(part.axes.controls),
        format_range(part.axes.times),
        format_range(part.axes.seeds),
        f"{part.axes.runs:,}",
    ]


def _html_row(tag: str, cells: Iterable[str]) -> str:
    content = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{content}</tr>"
