"""GROMACS's GRO files, which hold one or more frames in columns of fixed width::

    Water, t= 2.5                                   a title, which may give the time in ps
        2                                           the number of atoms
        1SOL     OW    1   0.126   1.624   1.679    residue, name, number, x y z, [vx vy vz]
        1SOL    HW1    2   0.190   1.661   1.747
       1.82060   1.82060   1.82060                  the box: 3 numbers, or 9 if it is tilted

Lengths are in nm. This module divides the file into frames, and chemfiles parses each one.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

from cidflow.core.errors import InputError
from cidflow.core.validation import error_context
from cidflow.readers.chemfiles_adapter import parse, to_particles
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import LineReader
from cidflow.readers.text.trajectories import next_header_line, parse_atom_count

_ATOM_LINE = re.compile(
    r"""
    [ \d]{4} \d                # the residue's number, right-aligned in 5 columns
    [ \w] .{12,14} \d          # the residue's name, the atom's name and the atom's number
    (?: [ ]* -?\d+\.\d+ ){3}   # x, y and z, with any precision
    """,
    re.VERBOSE,
)
# chemfiles reads only the standard precision.
_STANDARD_PRECISION = re.compile(
    r"""
    .{20}                          # the names and numbers
    (?: [ \d-]{3,4} \.\d{3} ){3}   # x, y and z, each with three decimals
    (?! \d{1,3} (?:\s|$) )         # and no further decimals
    """,
    re.VERBOSE,
)
_DECIMALS = 3
_ATOM_LINE_WIDTH = 44  # characters, up to the end of z
# The time in a title, as in "t= 2.50000".
_TIME_IN_TITLE = re.compile(r"\bt= *([-+.\de]*\d)")


def matches(source: InputFile) -> bool:
    """Return whether the second line is a count and the third line is an atom."""
    head = source.head
    return len(head) > 3 and head[1].strip().isdecimal() and bool(_ATOM_LINE.match(head[2]))


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the complete frames of a GRO file."""
    with LineReader(source.path) as reader:
        # The loop's body reads the rest of a frame, so each iteration starts at a title.
        for index, (title_line, title) in enumerate(reader):
            try:
                count_line = next_header_line(reader)
            except EOFError:
                if title.strip() or reader.is_truncated:  # Trailing blank lines are harmless.
                    source.report_truncation(index)
                return
            count = parse_atom_count(source, count_line)
            nonblank_lines = (text for _, text in reader if text.strip())
            lines = list(itertools.islice(nonblank_lines, count + 1))  # the atoms and the box
            if len(lines) <= count or not _is_complete_box_line(lines[-1]):
                source.report_truncation(index)
                return
            with error_context(f"the frame from line {title_line}"):
                frame = _parse_frame(count, lines)

            time_match = _TIME_IN_TITLE.search(title)
            time = float(time_match[1]) if time_match else math.nan
            particles = to_particles(source, frame, unit="nm", time=time, names="name")
            # Undo the rounding error of chemfiles's conversion to Å and ours back to nm.
            yield dataclasses.replace(particles, positions=particles.positions.round(_DECIMALS))


def _is_complete_box_line(line: str) -> bool:
    return line.endswith("\n") or len(line.split()) in (3, 9)


def _parse_frame(count: int, lines: list[str]) -> Any:
    """Return the chemfiles frame for `count` atom lines and the box line that follows them."""
    if count and not _STANDARD_PRECISION.match(lines[0]):
        raise InputError("cannot be read as GRO, unless it has three decimals in 8 places")
    # chemfiles requires every atom line to have its full width.
    padded = "".join(line.rstrip().ljust(_ATOM_LINE_WIDTH) + "\n" for line in lines)
    return parse(f"\n{count}\n{padded}", "GRO")


FORMAT = Format(name="gro", read=read, matches=matches, suffixes=(".gro",), streams=True)
