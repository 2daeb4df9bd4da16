"""A table, parsed once and divided into frames. Its numbers wait in a file, not in memory."""

import itertools
import math
import re
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import InputFile
from cidflow.readers.text.cells import is_number
from cidflow.readers.text.headers import BLOCKS, NONE, Header
from cidflow.readers.text.rows import Rows

_FRAME_LIKE = re.compile("frame|time|slice|image", re.IGNORECASE)
_TIME = re.compile(
    r"\b(?:timestep|time|step|frame|t)\b[\s=:]*(\d[\d.]*(?:e[-+]?\d+)?)", re.IGNORECASE
)
_STRETCH = 4  # Rows of one frame that follow each other for so long were written together.


class Table:
    """Its columns are the `numeric` ones, and then the codes of the `textual` ones."""

    def __init__(
        self, source: InputFile, header: Header, numeric: list[int], textual: list[int]
    ) -> None:
        self._source, self._header, self._used = source, header, {*numeric, *textual}
        self._width, frame = len(numeric) + len(textual), header.frame
        self._timed = frame is not None and all(
            frame >= len(row) or is_number(row[frame]) for row in header.rows[:1]
        )
        self._rows = rows = Rows(
            source,
            header,
            [*numeric, frame] if frame is not None and self._timed else numeric,
            [*textual, frame] if frame is not None and not self._timed else textual,
        )
        self._file, self._labels = tempfile.TemporaryFile(), tempfile.TemporaryFile()  # noqa: SIM115
        for file in self._file, self._labels:
            weakref.finalize(self, file.close)
        self._starts: list[int] | None = []
        """Of the frames, while these come in order."""
        self._times: list[float] = []
        self._stretches, previous = 0, -math.inf
        for block in rows:
            if frame is not None and len(block):
                column = len(numeric) if self._timed else block.shape[1] - 1
                self._note_labels(block[:, column], previous, rows.count - len(block))
                previous, block = block[-1, column], np.delete(block, column, axis=1)
            self._file.write(np.ascontiguousarray(block).data)
        if not rows.count:
            raise InputError("the table has a header but no rows")
        self._file.flush()
        self._labels.flush()

    def __len__(self) -> int:
        return self._rows.count

    def names(self, textual: int, codes: Array) -> Array:
        return np.array(list(self._rows.codes[textual]))[codes.astype(np.intp)]

    def read(self, start: int, stop: int) -> Array:
        self._file.seek(8 * self._width * start)
        rows = np.empty((stop - start, self._width))
        self._file.readinto(rows.data)
        return rows

    def first_frame(self, length: int | None) -> Array:
        """Its rows, with no word of warning; `length` is their number if no column tells."""
        if self._starts is not None:
            return self.read(0, length or [*self._starts, len(self)][1])
        labels = np.memmap(self._labels, np.float64, "r")
        return self.read(0, len(self))[labels == labels.min()]

    def frames(self, length: int | None = None) -> Iterator[tuple[float, Array]]:
        """The time and the rows of each. If no column tells, each has `length` rows, if given."""
        rows = self._rows
        if self._starts is None:
            yield from self._gathered()
            return
        if self._header.frame is not None:
            starts = self._starts
            times = self._times if self._timed else [math.nan] * len(starts)
        elif length:
            starts = list(range(0, rows.count, length))
            times = [math.nan] * len(starts)
        else:
            starts, times = self._blocks()
        if len(starts) == 1:
            self._warn_of_counters()
        whole = len(starts) - bool(rows.truncated)  # The broken row may have been of the last.
        if rows.truncated:
            self._source.cut_short(whole)
        for time, span in zip(
            times[:whole], itertools.pairwise([*starts, rows.count]), strict=False
        ):
            yield time, self.read(*span)

    def _note_labels(self, labels: Array, previous: float, start: int) -> None:
        self._labels.write(labels.tobytes())
        steps = np.diff(labels, prepend=previous)
        changes = np.flatnonzero(steps)
        self._stretches += len(changes)
        if self._starts is None or (steps < 0).any():
            self._starts = None
        else:
            self._starts += (start + changes).tolist()
            self._times += labels[changes].tolist()

    def _gathered(self) -> Iterator[tuple[float, Array]]:
        """For rows in another order, such as that of the tracks."""
        if self._rows.truncated:
            raise InputError(f"line {self._rows.truncated} is incomplete; mend or delete it")
        labels = np.memmap(self._labels, np.float64, "r")
        table = np.memmap(self._file, np.float64, "r").reshape(len(labels), -1)
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        if len(groups) < self._stretches <= len(labels) / _STRETCH:
            self._source.warn(
                "the frames' numbers start again, and rows with one number make one frame; if "
                "the table holds several runs, split it"
            )
        for group in groups:
            yield float(labels[group[0]]) if self._timed else math.nan, np.array(table[group])

    def _blocks(self) -> tuple[list[int], list[float]]:
        """Where gaps part the rows into frames, as for gnuplot; and the times in their comments."""
        count, chosen, warn = len(self), self._source.options.frame_column, self._source.warn
        texts = {0: ""} | {gap.rows: gap.text for gap in self._rows.gaps if gap.rows < count}
        sizes = np.diff([*texts, count])
        if chosen == NONE or len(sizes) == 1 or (chosen != BLOCKS and sizes.max() == 1):
            return [0], [math.nan]
        titles = [re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", text) for text in texts.values()]
        headed = all(titles[1:]) and len(set(titles[1:])) == 1
        headed &= (
            len(titles) > 2 or titles[0].endswith(titles[1]) or bool(_TIME.search(texts[sizes[0]]))
        )
        if not (chosen == BLOCKS or headed or len(set(sizes)) == 1):
            warn(
                f"blank lines or comments part the rows into {len(sizes)} blocks of unequal "
                "length, which make one frame; for a frame each, give --frame-column blocks"
            )
            return [0], [math.nan]
        if not (chosen == BLOCKS or headed):
            warn(
                f"its {len(sizes)} blocks of rows are taken as frames; if they are one, give "
                "--frame-column none"
            )
        above = "".join(self._source.head[: self._header.line])
        found = [
            _TIME.search(text) or (not row and _TIME.search(above)) for row, text in texts.items()
        ]
        timed = all(stamp and is_number(stamp[1]) for stamp in found)
        return list(texts), [float(stamp[1]) if timed and stamp else math.nan for stamp in found]

    def _warn_of_counters(self) -> None:
        """All rows make one frame. Another column may say otherwise, by its name or its values."""
        header, last = self._header, self._rows.last
        if self._source.options.frame_column is not None:
            return
        for column, name in enumerate(header.cells):
            if column in (*self._used, header.frame, header.species):
                continue
            cells = [row[column] for row in [*header.rows, last] if column < len(row)]
            stretches = [cell for cell, _ in itertools.groupby(cells)]
            steps = 1 < len(stretches) == len(set(stretches)) <= len(cells) / _STRETCH
            if steps or _FRAME_LIKE.search(name):
                self._source.warn(
                    f'all rows make one frame; if "{name}" counts frames, give --frame-column'
                )


def table_of(source: InputFile, header: Header, numeric: list[int], textual: list[int]) -> Table:
    """A series reads a file up to three times, to choose a box or a threshold."""
    key, cache = (*numeric, None, *textual), source.reading.cache
    if key not in cache:
        cache[key] = Table(source, header, numeric, textual)
    return cache[key]
