"""What LAMMPS dumps and XYZ files share: frames of a counted number of rows."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import Particles, Source, check_claim
from cidflow.readers.lines import Line, Numbers, read_lines


def read_trajectory(
    source: Source, read_frame: Callable[[Source, Iterator[Line]], Particles]
) -> Iterator[Particles]:
    """Call `read_frame` until the lines run out. It raises EOFError if they do so too soon."""
    lines, frames = read_lines(source.path), 0
    try:
        for line in lines:
            if line[1].strip() and not line[1].startswith("#"):
                yield read_frame(source, itertools.chain([line], lines))
                frames += 1
    except EOFError:
        source.cut_short(frames)


def whole_line(lines: Iterator[Line], *, blank: bool = False) -> Line:
    """The next line of a header, which cannot be the file's last."""
    for number, text in lines:
        if not text.endswith("\n"):
            break
        if blank or text.strip():
            return number, text.strip()
    raise EOFError


def read_count(source: Source, lines: Iterator[Line]) -> int:
    number, text = whole_line(lines)
    if not text.isdecimal():
        raise InputError(f'line {number}: expected the number of atoms, got "{text[:40]}"')
    check_claim(int(text), "atoms", source.most_bytes)
    return int(text)


def read_atoms(
    source: Source, lines: Iterator[Line], count: int, width: int, axes: list[int], kind: int | None
) -> tuple[Array, Array | None]:
    """The coordinates in the columns `axes` of the next `count` rows, and the species if wanted."""
    rows = list(itertools.islice((line for line in lines if not line[1].isspace()), count))
    if len(rows) < count or (rows and len(rows[-1][1].split()) < width and rows[-1][1][-1] != "\n"):
        raise EOFError
    if rows and not rows[-1][1].endswith("\n") and max(axes) == width - 1:
        source.warn(f"line {rows[-1][0]} has no newline, so its last number may be truncated")
    texts = [text for _, text in rows]
    try:
        positions = (
            np.loadtxt(texts, usecols=axes, ndmin=2, comments=None)
            if rows
            else np.empty((0, len(axes)))
        )
    except ValueError:
        positions = np.array(np.nan)
    if not np.isfinite(positions).all() or sum(len(text.split()) for text in texts) < count * width:
        positions = _read_carefully(rows, width, axes)
    if kind is None or not source.options.species:
        return positions, None
    return positions, np.array([text.split()[kind] for text in texts])


def _read_carefully(rows: list[Line], width: int, axes: list[int]) -> Array:
    table = [text.split() for _, text in rows]
    for (number, _), cells in zip(rows, table, strict=True):
        if len(cells) < width:
            raise InputError(f"line {number}: expected an atom's {width} values, got {len(cells)}")
    return Numbers().parse(
        [[cells[axis] for axis in axes] for cells in table], (n for n, _ in rows)
    )
