"""Guessing how a text file writes the rows of a lattice, from its first lines.

Programs surround a lattice with titles, sizes, column numbers and row labels. Reading those as
sites would change the result, and so would dropping a real row or column. Each rule here therefore
asks for a pattern that lattice data are unlikely to show by chance.
"""

import itertools
import re

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.frames import InputFile
from cidflow.readers.text.cells import (
    DELIMITERS,
    NumberParser,
    is_frame_heading,
    is_integer,
    is_number,
    split_cells,
    to_number,
)
from cidflow.readers.text.grids import (
    BOOLEAN_WORDS,
    GridLayout,
    is_comment,
    is_mostly_numeric,
    strip_brackets,
)

_RowsByLine = dict[int, list[str]]
"""The cells of each of some lines, by line number."""

# A time, and then a word of small digits that is too long to be an ordinary number.
_TIME_AND_WORD = re.compile(r"[\d.]+\s+[0-3]{12,}")
# A separator such as "-----": one punctuation character, three or more times.
_SEPARATOR = re.compile(r"([-=*_])\1{2,}")

# The last lines of the head are the least likely to be titles, so this many of them decide the
# delimiter and the type of the cells. One would not do, as it may be a title or be truncated.
_SAMPLE_LINES = 3
# A size line has at most this many numbers, so rows must be wider for it to stand out.
_MAX_SIZE_CELLS = 3
# A shorter count, such as 0 1 2, is too likely to be data.
_MIN_INDEX_LENGTH = 4
# From this many cells on, a rising sequence is unlikely to be a coincidence.
_MIN_CONVINCING_LENGTH = 8
# A column of times is recognized only beside a lattice that has few states and wide rows.
_MAX_STATES_BESIDE_TIMES = 10
_MIN_SITES_BESIDE_TIMES = 8
_MIN_TIMES = 3

_ROW_LABEL_WARNING = "the first column counts the rows, and is left out"


def detect_layout(source: InputFile) -> GridLayout:
    """Guess the layout of a lattice, and warn of the titles and labels that will be left out."""
    lines = content_lines(source.head)
    if not lines:
        raise InputError("the file holds no data")
    layout = _initial_layout(source, lines)

    rows = {
        number: layout.split(line)
        for number, line in enumerate(source.head, 1)
        if _is_content(strip_brackets(line).rstrip("\n"))
    }
    if len(rows) > len(lines):  # `content_lines` has dropped the first line as a size line.
        size_line = min(rows)
        layout.ignored_lines = (source.head[size_line - 1].strip(),)
        del rows[size_line]
    rows = {number: cells for number, cells in rows.items() if cells}
    if not rows:
        raise InputError("the file holds no data")

    if layout.delimiter:
        layout.is_numeric = any(map(is_mostly_numeric, list(rows.values())[-_SAMPLE_LINES:]))
        if layout.is_numeric:
            rows = _detect_headers_and_labels(layout, rows)
    else:
        layout.ignored_lines += _find_separators([line.strip() for line in lines])
        rows = {
            number: cells
            for number, cells in rows.items()
            if "".join(cells) not in layout.ignored_lines
        }
    layout.width = len(next(iter(rows.values())))
    return layout


def content_lines(lines: list[str]) -> list[str]:
    """Return the lines that may be data, without their brackets and newlines.

    This drops blank lines, comments, frame headings, and the size line above rows of characters.
    """
    lines = [strip_brackets(line).rstrip("\n") for line in lines]
    content = [line for line in lines if _is_content(line)]
    if len(content) > 2 and _is_size_of_character_rows(content[0], content[1].strip()):
        return [line for line in content if line != content[0]]
    return content


def detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter of `content_lines`, or "" if they have none.

    A delimiter must split one of the last lines into several cells that could all be sites.
    """
    for line in reversed(lines[-_SAMPLE_LINES:]):
        for delimiter in DELIMITERS:
            cells = split_cells(line, delimiter)
            nonempty = [cell for cell in cells if cell]
            if len(cells) > 1 and nonempty and all(map(_could_be_site, nonempty)):
                return delimiter
        # In a very short file, the line above a single value is a title or a size.
        if _could_be_site(line.strip()) and len(lines) < _SAMPLE_LINES:
            break
    if len(lines) == 1 and any(delimiter in lines[0].strip() for delimiter in DELIMITERS):
        raise InputError(
            "this line has separators but is no list of numbers or single characters; "
            "to read every character as a symbol, give --format sequence"
        )
    return ""


def are_formatted_numbers(texts: list[str]) -> bool:
    """Return whether all texts are numbers, and some have a sign, a point or an exponent.

    Lines such as "0110" may be rows of digits, whereas "-1" and "0.25" can only be numbers.
    """
    return all(map(is_number, texts)) and not all(text.isdecimal() for text in texts)


def _is_content(line: str) -> bool:
    return bool(line.strip()) and not is_comment(line) and not is_frame_heading(line)


def _could_be_site(cell: str) -> bool:
    return len(cell) == 1 or is_number(cell) or cell.lower() in BOOLEAN_WORDS


def _is_size_of_character_rows(line: str, next_line: str) -> bool:
    """Return whether a line gives a lattice's size, as "16 16" does above 16 characters."""
    sides = line.split()
    return (
        len(next_line) > _MAX_SIZE_CELLS
        and len(next_line.split()) == 1
        and 1 < len(sides) <= _MAX_SIZE_CELLS
        and all(map(str.isdecimal, sides))
        and str(len(next_line)) in sides
    )


def _initial_layout(source: InputFile, lines: list[str]) -> GridLayout:
    """Return a layout that can split the rows, but knows nothing of headers and labels yet."""
    delimiter = detect_delimiter(lines)
    texts = [line.strip() for line in lines]
    if all(map(_TIME_AND_WORD.fullmatch, texts)):
        word_lengths = {len(text.split()[1]) for text in texts}
        if len(word_lengths) == 1:
            source.warn(_ROW_LABEL_WARNING)
            return GridLayout(source, delimiter="", has_time_prefix=True)
    if not delimiter and is_number(texts[-1]):
        # A single column of numbers has no delimiter either. Unlike rows of digits, its lines
        # differ in length or have signs or points. A semicolon keeps each line as one cell, and
        # allows decimal commas.
        lengths_differ = len(set(map(len, texts))) > 1
        if lengths_differ or are_formatted_numbers(texts):
            delimiter = ";"
    return GridLayout(source, delimiter=delimiter)


def _find_separators(texts: list[str]) -> tuple[str, ...]:
    """Return the lines such as "-----" that separate frames of characters.

    Such a line could also be a uniform row, so its character must not occur in any mixed row, and
    there must be mixed rows to compare with.
    """
    site_characters = set("".join(text for text in texts if len(set(text)) > 1))
    if not site_characters:
        return ()
    return tuple(
        {text for text in texts if _SEPARATOR.fullmatch(text) and text[0] not in site_characters}
    )


def _detect_headers_and_labels(layout: GridLayout, rows: _RowsByLine) -> _RowsByLine:
    """Find the headers above a numeric lattice and the labels beside it, and update `layout`.

    Lines of text above the first numeric row are titles. That row may itself be a frame number, a
    size or the column numbers. Return the rows that remain as data.
    """
    source = layout.source
    data = {number: cells for number, cells in rows.items() if is_mostly_numeric(cells)}
    top, *below = data.values()
    top_is_axis = _is_column_index_with_corner(top) or _is_gnuplot_axis(top, below)
    layout.has_frame_numbers = _is_frame_number(top, below)
    if layout.has_frame_numbers:
        data = {number: cells for number, cells in data.items() if len(cells) > 1}
    elif (
        top_is_axis
        or _is_size_of_numeric_rows(top, below)
        or _is_index(top, parallel=[row[1:] for row in below if row != top])
    ):
        del data[min(data)]
    if not data:
        raise InputError("the file holds no data")

    layout.first_line = min(data)
    layout.ignored_lines = tuple(
        source.head[number - 1].strip() for number in rows if number < layout.first_line
    )
    if layout.ignored_lines:
        source.warn(
            f"the data are taken to start on line {layout.first_line}, below a title or header"
        )

    block = _first_block(layout, data)
    width = len(block[0])
    # An axis that is as wide as the rows has a corner cell, which stands above their labels.
    has_corner = top_is_axis and len(top) == width
    if width > 1 and (has_corner or _first_column_is_labels(block)):
        source.warn(_ROW_LABEL_WARNING)
        layout.has_row_labels = True
    return data


def _first_block(layout: GridLayout, data: _RowsByLine) -> list[list[str]]:
    """Return the data rows up to the first gap that follows at least two of them."""
    head = layout.source.head
    block: list[list[str]] = []
    for number in range(layout.first_line, len(head) + 1):
        if number in data and head[number - 1].strip() not in layout.ignored_lines:
            block.append(data[number])
        elif len(block) > 1:
            break
    return block


def _is_frame_number(top: list[str], below: list[list[str]]) -> bool:
    """Return whether the top row is a single number above several wide rows of equal length."""
    return len(top) == 1 and len(below) > 2 and len(below[0]) == len(below[1]) > _MAX_SIZE_CELLS


def _is_size_of_numeric_rows(top: list[str], below: list[list[str]]) -> bool:
    """Return whether the top row is a few numbers that include the length of the next row."""
    if not below:
        return False
    width = len(below[0])
    return len(top) <= _MAX_SIZE_CELLS and len(top) < width and str(width) in top


def _is_column_index_with_corner(top: list[str]) -> bool:
    """Return whether the top row is an empty cell and then column numbers, as pandas writes."""
    return top[0] == "" and _counts_up(top[1:])


def _is_gnuplot_axis(top: list[str], below: list[list[str]]) -> bool:
    """Return whether the top row is that of gnuplot's "nonuniform matrix".

    That row holds the number of columns, and then their rising coordinates. If the next row rises
    too, both are taken as data.
    """
    column_count = len(top) - 1
    if column_count < _MIN_CONVINCING_LENGTH or top[0] != str(column_count):
        return False
    next_row_rises = bool(below) and _is_rising(below[0][1:])
    return _is_rising(top[1:]) and not next_row_rises


def _first_column_is_labels(block: list[list[str]]) -> bool:
    """Return whether the first column of a block holds row numbers or times."""
    first_column = [row[0] for row in block]
    other_cells = [row[1:] for row in block]
    other_columns = [list(column) for column in zip(*other_cells, strict=False)]
    return _is_index(first_column, parallel=other_columns) or _are_times(first_column, other_cells)


def _is_index(cells: list[str], parallel: list[list[str]]) -> bool:
    """Return whether a row or column numbers the lattice, given those that are `parallel` to it.

    The cells must count up from 0 or 1. Data can do so too, so either the last number must be
    absent from the data, or the count must be long while its neighbour does not rise.
    """
    if len(cells) < _MIN_INDEX_LENGTH or not parallel or not _counts_up(cells):
        return False
    if not any(cells[-1] in other for other in parallel):
        return True
    return len(cells) >= _MIN_CONVINCING_LENGTH and not _is_rising(parallel[0])


def _are_times(first_column: list[str], rows: list[list[str]]) -> bool:
    """Return whether a column holds the times of the `rows` beside it.

    The rows must be wide and hold only a few distinct integers, as spins do. The column must rise
    strictly, to a value beyond all of those.
    """
    states = {cell for row in rows for cell in row}
    if len(first_column) < _MIN_TIMES or not all(map(is_number, first_column)):
        return False
    if len(rows[0]) < _MIN_SITES_BESIDE_TIMES or len(states) > _MAX_STATES_BESIDE_TIMES:
        return False
    if not all(map(is_integer, states)):
        return False
    times = NumberParser().parse([first_column], line_numbers=[0])[0]
    largest_state = NumberParser().parse([list(states)], line_numbers=[0]).max()
    return bool((np.diff(times) > 0).all() and times[-1] > largest_state)


def _counts_up(cells: list[str]) -> bool:
    """Return whether the cells are consecutive integers from 0 or from 1."""
    return any(cells == list(map(str, range(start, start + len(cells)))) for start in (0, 1))


def _is_rising(cells: list[str]) -> bool:
    """Return whether the cells are strictly increasing numbers."""
    values = [to_number(cell) for cell in cells]
    return all(a is not None and b is not None and a < b for a, b in itertools.pairwise(values))
