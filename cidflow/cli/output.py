"""Text for standard output."""

import json
from collections.abc import Iterable, Sequence
from typing import Any


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Columns that line up however narrow the terminal: the first to the left, the rest right."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def disk_size(size: float) -> str:
    """
    >>> disk_size(4096), disk_size(13.2e9)
    ('4.1 kB', '13 GB')
    """
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 999.5 or unit == "TB":
            break
    return f"{size:.1f} {unit}" if size < 10 else f"{size:.0f} {unit}"


def rough(value: float) -> str:
    """
    >>> rough(12345.6), rough(0.01234)
    ('12,000', '0.012')
    """
    return f"{float(f'{value:.2g}'):,.12g}"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if value != value else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
