"""What commands put out: tables, JSON and figures."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Columns that line up however narrow the terminal: the first to the left, the rest right."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def write_json(value: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=2) + "\n")


def prepare_figure(path: Path) -> None:
    """Check the name before any work is done, and draw without a screen."""
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"{path}: the name must end in one of .{', .'.join(sorted(formats))}")
    matplotlib.use("agg")


def check_figure(option: str, path: Path, inputs: list[str]) -> None:
    """Refuse to overwrite a file that Matplotlib did not write, as in ``--preview *.png``."""
    foreign = path.is_file() and b"matplotlib" not in path.read_bytes().lower()
    if foreign or path.resolve() in {Path(name).resolve() for name in inputs}:
        raise InputError(f"{option} names the picture to write, and {path} would be overwritten")
    prepare_figure(path)


def save_figure(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def disk_size(size: float) -> str:
    """
    >>> disk_size(4096), disk_size(13.2e9)
    ('4.1 kB', '13 GB')
    """
    if math.isnan(size):
        return "-"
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
    return "-" if math.isnan(value) else f"{float(f'{value:.2g}'):,.12g}"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if value != value else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
