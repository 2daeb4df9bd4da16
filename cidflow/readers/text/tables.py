"""Dividing the rows of a table into frames.

A table is parsed once, and its numbers are kept in a temporary file, so that only one frame at a
time needs to be in memory. The frames are given by the first of these that applies:

1. A frame column. Rows with the same label in it form a frame, in whatever order they come.
2. A fixed number of rows per frame, supplied by the caller.
3. Blocks of rows between blank lines or comments, as written for gnuplot.
"""

import itertools
import math
import re
import tempfile
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.frames import InputFile
from cidflow.readers.text.cells import is_number
from cidflow.readers.text.headers import FRAMES_FROM_BLOCKS, SINGLE_FRAME, Header
from cidflow.readers.text.rows import RowParser

# Part of a column's name which suggests that the column counts frames.
_FRAME_LIKE_NAME = re.compile("frame|time|slice|image", re.IGNORECASE)
# The time in a comment such as "# step 100" or "t = 2.5e3".
_TIME_IN_COMMENT = re.compile(
    r"\b(?:timestep|time|step|frame|t)\b[\s=:]*(\d[\d.]*(?:e[-+]?\d+)?)", re.IGNORECASE
)
# Any number, such as -1 or 2.5e3.
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")

# A group is a series of consecutive rows with the same value in some column. Groups of at least
# this many rows, on average, suggest that the table was written one value, or frame, at a time.
_MIN_MEAN_GROUP_ROWS = 4

_BYTES_PER_VALUE = 8  # float64


class TableFrame(NamedTuple):
    """The rows of one frame, and its time, which is NaN if unknown."""

    time: float
    rows: Array


class Table:
    """The parsed rows of a table. Create one with `load_table`.

    A row holds the `numeric_columns`, followed by a code for each of the `text_columns`, which
    `decode` converts back to text. The frame column is stored separately.
    """

    def __init__(
        self, source: InputFile, header: Header, numeric_columns: list[int], text_columns: list[int]
    ) -> None:
        self._source = source
        self._header = header
        self._used_columns = {*numeric_columns, *text_columns}
        self._width = len(numeric_columns) + len(text_columns)

        # The cells of the frame column are the frame labels. Numeric labels are also the frames'
        # times. Text labels, such as file names, are replaced by their codes.
        self._labels_are_times = False
        label_index = None  # The position of the label in a parsed row.
        if header.frame_column is not None:
            self._labels_are_times = _starts_with_number(header, header.frame_column)
            if self._labels_are_times:
                label_index = len(numeric_columns)
                numeric_columns = [*numeric_columns, header.frame_column]
            else:
                label_index = self._width
                text_columns = [*text_columns, header.frame_column]
        self._parser = RowParser(source, header, numeric_columns, text_columns)

        # These files stay open for as long as the table exists.
        self._rows_file = tempfile.TemporaryFile()  # noqa: SIM115
        self._labels_file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._rows_file.close)
        weakref.finalize(self, self._labels_file.close)

        self._is_sorted = True  # Whether the labels never decrease.
        self._group_count = 0  # The number of groups of consecutive rows with the same label.
        self._frame_starts: list[int] = []  # Each frame's first row. Valid only if sorted.
        self._frame_labels: list[float] = []  # Each frame's label. Valid only if sorted.
        self._store_rows(label_index)

    def __len__(self) -> int:
        return self._parser.row_count

    def decode(self, text_index: int, codes: Array) -> Array:
        """Convert the codes of the column ``text_columns[text_index]`` back to its cells."""
        return np.array(list(self._parser.codes[text_index]))[codes.astype(np.intp)]

    def read_rows(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to, but excluding, `stop`."""
        self._rows_file.seek(_BYTES_PER_VALUE * self._width * start)
        rows = np.empty((stop - start, self._width))
        self._rows_file.readinto(rows.data)
        return rows

    def first_frame(self, rows_per_frame: int | None) -> Array:
        """Return the rows of the first frame, without the warnings that `frames` may give.

        `rows_per_frame` is for a table that has no frame column. Blocks are ignored.
        """
        if not self._is_sorted:
            labels = np.memmap(self._labels_file, np.float64, "r")
            return self.read_rows(0, len(self))[labels == labels.min()]
        boundaries = [*self._frame_starts, len(self)]
        return self.read_rows(0, rows_per_frame or boundaries[1])

    def frames(self, rows_per_frame: int | None = None) -> Iterator[TableFrame]:
        """Yield the frames. `rows_per_frame` applies only if there is no frame column."""
        if not self._is_sorted:
            yield from self._unsorted_frames()
            return

        if self._header.frame_column is not None:
            starts = self._frame_starts
            times = self._frame_labels if self._labels_are_times else [math.nan] * len(starts)
        elif rows_per_frame:
            starts = list(range(0, len(self), rows_per_frame))
            times = [math.nan] * len(starts)
        else:
            starts, times = self._frames_from_blocks()
        if len(starts) == 1:
            self._warn_of_possible_frame_columns()

        frame_count = len(starts)
        if self._parser.truncated_line:
            frame_count -= 1  # The incomplete row may belong to the last frame.
            self._source.report_truncation(frame_count)
        boundaries = [*starts, len(self)]
        for index in range(frame_count):
            yield TableFrame(times[index], self.read_rows(boundaries[index], boundaries[index + 1]))

    def _store_rows(self, label_index: int | None) -> None:
        """Parse the whole table into the temporary files."""
        previous_label = -math.inf
        for block in self._parser:
            if label_index is not None and len(block):
                labels = block[:, label_index]
                self._store_labels(labels, previous_label, first_row=len(self) - len(block))
                previous_label = labels[-1]
                block = np.delete(block, label_index, axis=1)
                del labels  # This view would keep the original block in memory.
            self._rows_file.write(np.ascontiguousarray(block).data)
        if not len(self):
            raise InputError("the table has a header but no rows")
        self._rows_file.flush()
        self._labels_file.flush()

    def _store_labels(self, labels: Array, previous_label: float, first_row: int) -> None:
        """Store the frame labels of a block, and record the rows at which they change."""
        self._labels_file.write(labels.tobytes())
        steps = np.diff(labels, prepend=previous_label)
        changes = np.flatnonzero(steps)
        self._group_count += len(changes)
        if (steps < 0).any():
            self._is_sorted = False
        if self._is_sorted:
            self._frame_starts += (first_row + changes).tolist()
            self._frame_labels += labels[changes].tolist()

    def _unsorted_frames(self) -> Iterator[TableFrame]:
        """Yield the frames of a table whose rows are in another order, such as track by track."""
        if self._parser.truncated_line:  # The incomplete row could belong to any frame.
            raise InputError(f"line {self._parser.truncated_line} is incomplete; mend or delete it")
        labels = np.memmap(self._labels_file, np.float64, "r")
        rows = np.memmap(self._rows_file, np.float64, "r").reshape(len(labels), -1)
        order = np.argsort(labels, kind="stable")
        rows_by_frame = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        # Sorting by track changes the label on almost every row. Long groups whose labels recur
        # are more likely the frames of several runs, written one after another.
        if len(rows_by_frame) < self._group_count <= len(labels) / _MIN_MEAN_GROUP_ROWS:
            self._source.warn(
                "the frames' numbers start again, and rows with one number make one frame; if "
                "the table holds several runs, split it"
            )
        for indices in rows_by_frame:
            time = float(labels[indices[0]]) if self._labels_are_times else math.nan
            yield TableFrame(time, np.array(rows[indices]))

    def _frames_from_blocks(self) -> tuple[list[int], list[float]]:
        """Return the first row and the time of each frame, going by the gaps between the rows."""
        headings = {0: ""}  # The text above each block, by the block's first row.
        for gap in self._parser.gaps:
            if gap.rows_before < len(self):
                headings[gap.rows_before] = gap.text
        starts = list(headings)
        texts = list(headings.values())
        if not self._blocks_are_frames(texts, sizes=np.diff([*starts, len(self)])):
            return [0], [math.nan]
        return starts, self._block_times(texts)

    def _blocks_are_frames(self, headings: list[str], sizes: Array) -> bool:
        """Decide whether each block of rows is a frame, and warn if that is a guess.

        Unless --frame-column decides, blocks are frames if they have matching headings or, less
        certainly, equal sizes. Blocks of one row each are only a double-spaced table.
        """
        option = self._source.options.frame_column
        if option == SINGLE_FRAME or len(sizes) == 1:
            return False
        if option == FRAMES_FROM_BLOCKS:
            return True
        if sizes.max() == 1:
            return False
        if _are_frame_headings(headings):
            return True
        if len(set(sizes)) == 1:
            self._source.warn(
                f"its {len(sizes)} blocks of rows are taken as frames; if they are one, give "
                "--frame-column none"
            )
            return True
        self._source.warn(
            f"blank lines or comments part the rows into {len(sizes)} blocks of unequal "
            "length, which make one frame; for a frame each, give --frame-column blocks"
        )
        return False

    def _block_times(self, headings: list[str]) -> list[float]:
        """Return the time in each block's heading, or all NaN unless every block has one."""
        matches = [_TIME_IN_COMMENT.search(heading) for heading in headings]
        if matches[0] is None:  # The first block's heading may be above the table's header.
            preamble = "".join(self._source.head[: self._header.line_number])
            matches[0] = _TIME_IN_COMMENT.search(preamble)
        times = [match[1] for match in matches if match and is_number(match[1])]
        if len(times) < len(headings):
            return [math.nan] * len(headings)
        return list(map(float, times))

    def _warn_of_possible_frame_columns(self) -> None:
        """Warn if an unused column seems to count frames, though all rows form one frame.

        A column is suspected for its name, or because it holds long groups of equal cells and
        never returns to an earlier value. Only the first rows and the last row are examined.
        """
        if self._source.options.frame_column is not None:
            return
        header = self._header
        rows = [*header.first_rows, self._parser.last_row]
        for column, name in enumerate(header.names):
            if column in (*self._used_columns, header.frame_column, header.species_column):
                continue
            cells = [row[column] for row in rows if column < len(row)]
            groups = [cell for cell, _ in itertools.groupby(cells)]
            never_returns = len(groups) == len(set(groups))
            has_long_groups = 1 < len(groups) <= len(cells) / _MIN_MEAN_GROUP_ROWS
            if (never_returns and has_long_groups) or _FRAME_LIKE_NAME.search(name):
                self._source.warn(
                    f'all rows make one frame; if "{name}" counts frames, give --frame-column'
                )


def load_table(
    source: InputFile, header: Header, *, numeric_columns: list[int], text_columns: list[int]
) -> Table:
    """Parse these columns of a file, or return the table from an earlier call.

    The cache matters because a series reads a file up to three times, to choose a box or a
    threshold.
    """
    cache = source.reading.cache
    key = (tuple(numeric_columns), tuple(text_columns))
    if key not in cache:
        cache[key] = Table(source, header, numeric_columns, text_columns)
    return cache[key]


def _starts_with_number(header: Header, column: int) -> bool:
    """Return whether a column's cell in the first row is a number, or is missing."""
    if not header.first_rows or column >= len(header.first_rows[0]):
        return True
    return is_number(header.first_rows[0][column])


def _are_frame_headings(headings: list[str]) -> bool:
    """Return whether the texts above two or more blocks are alike apart from their numbers.

    The first block is exempt, since its heading may be above the header or follow other comments.
    With two blocks, that leaves a single text, which could be any comment. It must then match the
    end of the first block's heading, or state a time.
    """
    first, *others = (_NUMBER.sub("", heading) for heading in headings)
    if not all(others) or len(set(others)) > 1:
        return False
    if len(others) > 1:
        return True
    return first.endswith(others[0]) or bool(_TIME_IN_COMMENT.search(headings[1]))
