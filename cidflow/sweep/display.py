"""A sweep as a notebook shows it."""

import html
from collections.abc import Iterable

from cidflow.core.axes import format_range
from cidflow.sweep.plan import Plan

_MOST_ROWS = 20


def size_of(plan: Plan) -> str:
    blocks = [part.axes for part in plan.parts]
    if any(part.source.discovers_points for part in plan.parts):
        return "the runs that its files hold"
    runs, snapshots = sum(axes.runs for axes in blocks), sum(axes.snapshots for axes in blocks)
    return f"{runs:,} runs, {snapshots:,} snapshots"


def as_html(plan: Plan) -> str:
    rows = [_row("th", ("model", "parameters", plan.control.name, "time", "seed", "runs"))]
    for part in plan.parts[:_MOST_ROWS]:
        keys = ", ".join(f"{key} = {value}" for key, value in part.source.table().items())
        spans = map(format_range, vars(part.axes).values())
        rows.append(_row("td", (part.label, keys, *spans, f"{part.axes.runs:,}")))
    notes = [f"and {len(plan.parts) - _MOST_ROWS} more models"] * (len(plan.parts) > _MOST_ROWS)
    notes += [f"measures {', '.join(['cid', *plan.measurements])}"]
    notes += [f'keep = "{plan.keep}"'] * bool(plan.keep) + ['until = "settled"'] * plan.settles
    table = f"<table>{''.join(rows)}</table>"
    return f"<b>Sweep</b> of {size_of(plan)}{table}{html.escape('; '.join(notes))}"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"
