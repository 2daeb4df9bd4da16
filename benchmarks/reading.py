"""Reading text: beside the parsers that people would use, and in how much memory."""

import collections
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import Row, best_times
from cidflow.readers.series import Series


def read(path: Path) -> None:
    """As far as the grids: sniffing, parsing, finding the box and binning."""
    collections.deque(Series(path, {"bins": 32}), 0)


def write_table(path: Path, rows: int, frames: int, **style: str) -> Path:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 500, (rows, 3)).round(4), columns=["x", "y", "mass"])
    table.assign(frame=np.arange(rows) // (rows // frames)).to_csv(path, index=False, **style)
    return path


def write_dump(path: Path, atoms: int, frames: int) -> Path:
    """Beside it goes a file of its rows alone, for the peer."""
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (atoms, 3)).round(4))
    table.insert(0, "type", 1)
    rows = table.to_csv(sep=" ", header=False)
    head = "ITEM: TIMESTEP\n{}\nITEM: NUMBER OF ATOMS\n{}\nITEM: BOX BOUNDS pp pp pp\n"
    head += "0 100\n" * 3 + "ITEM: ATOMS id type x y z\n"
    path.write_text("".join(head.format(step, atoms) + rows for step in range(frames)))
    path.with_suffix(".rows").write_text(rows * frames)
    return path


def peak(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e6


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        table, dump = Path(folder, "a.csv"), Path(folder, "a.dump")
        for name, size, frames, style in (
            ("10^5 rows", 10**5, 10, {}),
            ("10^6 rows", 10**6, 100, {}),
            ("10^6 rows, with decimal commas", 10**6, 100, {"sep": ";", "decimal": ","}),
            ("10^6 rows, in one frame", 10**6, 1, {}),
        ):
            write_table(table, size, frames, **style)
            pair = lambda: read(table), lambda style=style: pd.read_csv(table, **style)
            yield Row(f"A table of {name}", "`pandas.read_csv`", *best_times(*pair), "s")
            if not style:
                yield Row("Its memory", "`pandas.read_csv`", *map(peak, pair), "MB")
        for atoms, frames in (
            (300_000, 1),
            (3_000_000, 1),
            (10_000, 10),
            (10_000, 100),
            (1000, 1000),
        ):
            write_dump(dump, atoms, frames)
            pair = lambda: read(dump), lambda: np.loadtxt(dump.with_suffix(".rows"))
            name = f"A dump of {frames:,} × {atoms:,} atoms"
            yield Row(name, "`numpy.loadtxt`", *best_times(*pair, repeats=3), "s")
            yield Row("Its memory", "a frame's positions", peak(pair[0]), 24e-6 * atoms, "MB")
