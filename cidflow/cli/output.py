"""The output of the commands: aligned tables, JSON, figures and formatted numbers."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError

_FIGURE_DPI = 150


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table with the first column aligned to the left and the others to the right.

    Cells are never wrapped or shortened, however narrow the terminal is.
    """
    lines = [list(header)]
    for row in rows:
        lines.append([_format_cell(value) for value in row])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def _format_cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4g}"
    if isinstance(value, int):
        return f"{value:,}"
    return str(value)


def print_json(value: Any) -> None:
    """Print `value` as strict JSON. The caller must have replaced any NaN or infinity."""
    print(json.dumps(value, indent=2, allow_nan=False))


def write_json(value: Any, path: Path) -> None:
    """Write `value` to a JSON file, creating its folder if necessary."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=2) + "\n")


def prepare_figure(path: Path) -> None:
    """Check that Matplotlib can write a file of this type, and set it up to draw without a screen.

    Commands call this first, so that a bad name is reported before any work is done.
    """
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"{path}: the name must end in one of .{', .'.join(sorted(formats))}")
    matplotlib.use("agg")


def prepare_new_figure(option: str, path: Path, inputs: list[str]) -> None:
    """Call `prepare_figure`, after checking that writing to `path` would destroy no data.

    The path must not be one of the command's `inputs`, nor an existing file that Matplotlib did not
    write. That happens easily with a shell pattern, as in ``--preview *.png``. `option` is the flag
    to name in the error.
    """
    is_foreign_file = path.is_file() and b"matplotlib" not in path.read_bytes().lower()
    if is_foreign_file or path.resolve() in {Path(name).resolve() for name in inputs}:
        raise InputError(f"{option} names the picture to write, and {path} would be overwritten")
    prepare_figure(path)


def save_figure(figure: Any, path: Path) -> None:
    """Write a Matplotlib figure to `path`, creating its folder if necessary."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=_FIGURE_DPI)


def format_bytes(size: float) -> str:
    """Format a number of bytes with a decimal prefix, or return "-" for NaN.

    >>> format_bytes(4096), format_bytes(13.2e9)
    ('4.1 kB', '13 GB')
    """
    if math.isnan(size):
        return "-"
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 999.5 or unit == "TB":  # From 999.5, the size would be rounded to 1000.
            break
    return f"{size:.1f} {unit}" if size < 10 else f"{size:.0f} {unit}"


def format_rough(value: float) -> str:
    """Format a number to two significant digits, or return "-" for NaN.

    >>> format_rough(12345.6), format_rough(0.01234)
    ('12,000', '0.012')
    """
    if math.isnan(value):
        return "-"
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.12g}"
