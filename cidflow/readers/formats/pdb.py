"""Protein Data Bank files, whose records have columns of fixed width::

    CRYST1   20.000   22.000   24.000  90.00  90.00  90.00 P 1           1
    MODEL        1
    ATOM      1  C   UNK X   1       1.500   2.500   3.500  1.00  0.00           C
    HETATM    2  O   HOH X   2       4.500   5.500   6.500  1.00  0.00           O
    ENDMDL

Each model is a frame, and lengths are in Å. A CRYST1 record gives the cell of all later frames.
This module divides the file into frames, and chemfiles parses each one.
"""

import re
from collections.abc import Iterator

from cidflow.core.validation import error_context
from cidflow.readers.chemfiles_adapter import parse, to_particles
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import LineReader

_CHARACTERISTIC_RECORD = re.compile(
    r"""
      (ATOM[ ][ ]|HETATM) .{24} (.{4}\.\d{3}){3}   # an atom, with x, y and z in their columns
    | CRYST1 [ ]+ \d+\.\d                          # a unit cell
    | HEADER [ ]{4} \w                             # the first record of a deposited structure
    """,
    re.VERBOSE,
)

_RECORD_WIDTH = 80  # characters
_MIN_ATOM_WIDTH = 54  # characters, up to the end of z
_CELL_LENGTH_COLUMNS = slice(6, 33)
_ALTERNATE_LOCATION_COLUMN = slice(16, 17)

# The cell lengths that stand for no cell, in a structure that is not a crystal.
_PLACEHOLDER_LENGTHS = ["1.000", "1.000", "1.000"]
# The indicators of an atom's only location, or of the first of several.
_FIRST_LOCATIONS = (" ", "", "A", "1")


def matches(source: InputFile) -> bool:
    """Return whether one of the first lines is an atom, cell or header record."""
    return any(map(_CHARACTERISTIC_RECORD.match, source.head))


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the complete models of a PDB file."""
    cell = ""  # The CRYST1 record that is in force.
    atoms: list[str] = []  # The atom records of the current frame.
    first_line = 0  # The line of the first of those records.
    frame_count = 0
    previous_atom_count = 0
    with LineReader(source.path) as reader:
        for number, line in reader:
            if atoms and line.startswith(("END", "MODEL", "CRYST1")):
                yield _parse_frame(source, cell, atoms, first_line)
                frame_count += 1
                previous_atom_count = len(atoms)
                atoms = []
            if line.startswith("CRYST1"):
                is_placeholder = line[_CELL_LENGTH_COLUMNS].split() == _PLACEHOLDER_LENGTHS
                cell = "" if is_placeholder else line.rstrip().ljust(_RECORD_WIDTH) + "\n"
            elif line.startswith(("ATOM", "HETATM")):
                if line[_ALTERNATE_LOCATION_COLUMN] not in _FIRST_LOCATIONS:
                    source.warn("of an atom's alternate locations, only the first is taken")
                    continue
                if not atoms:
                    first_line = number
                atoms.append(line.rstrip().ljust(_RECORD_WIDTH) + "\n")
        is_truncated = reader.is_truncated

    # A last frame without an END record is accepted, unless it stops in the middle of an atom or
    # has fewer atoms than the frame before it.
    if atoms and (len(atoms[-1].rstrip()) < _MIN_ATOM_WIDTH or len(atoms) < previous_atom_count):
        is_truncated = True
    if is_truncated:
        source.report_truncation(frame_count)
    elif atoms:
        yield _parse_frame(source, cell, atoms, first_line)


def _parse_frame(source: InputFile, cell: str, atoms: list[str], first_line: int) -> Particles:
    """Parse one frame's records. chemfiles by itself would apply a cell to one model only."""
    with error_context(f"the frame from line {first_line}"):
        frame = parse("".join([cell, *atoms, "END\n"]), "PDB")
    return to_particles(source, frame, unit="Å", names="type")


FORMAT = Format(name="pdb", read=read, matches=matches, suffixes=(".pdb", ".ent"), streams=True)
