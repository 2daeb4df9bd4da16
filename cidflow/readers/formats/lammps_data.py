"""LAMMPS data files, as written by ``write_data``. Each holds one frame::

    LAMMPS data file        a title

    2 atoms
    0.0 8.0 xlo xhi         and likewise for y and z
    0.5 0.0 0.0 xy xz yz    only for a tilted box

    Atoms # atomic          the atom style, which determines the columns

    1 1 0.5 1.5 2.5
    2 1 3.5 4.5 5.5

    Velocities              optional; all other sections are ignored

    1 0.1 0.0 0.0
    2 0.0 0.1 0.0

The file does not say which boundaries are periodic, so all are taken to be. chemfiles parses the
atoms, from a copy of just the sections above, because it rejects some of the others.
"""

import itertools
import re
from collections.abc import Iterator

from cidflow.core.errors import InputError
from cidflow.readers.chemfiles_adapter import parse, to_particles
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import LineReader

# "140 atoms", capturing the number.
_ATOM_COUNT = re.compile(r"^\s*(\d+)\s+atoms\b", re.MULTILINE)
# "0.0 8.0 xlo xhi", capturing the lower bound and the axis.
_LOWER_BOUND = re.compile(r"^\s*(\S+)\s+\S+\s+([xyz])lo\s+\2hi\b", re.MULTILINE)
# A line of bounds or tilts that is not commented out, up to its last keyword.
_BOX_LINE = re.compile(r"^[^#\n]*\b(?:[xyz]lo\s+[xyz]hi|xy\s+xz\s+yz)\b", re.MULTILINE)
# "Atoms # full", capturing the section's name and the atom style, if there is one.
_SECTION_HEADING = re.compile(r"\s*(Atoms|Velocities)\s*(?:#\s*(\w+))?")

# Detection searches only this many characters of a line, since other formats have huge lines.
_SEARCH_LENGTH = 200

# The atom style that is assumed for a number of columns, where the file names none. Image flags
# add three columns.
_STYLE_BY_WIDTH = {5: "atomic", 6: "molecular", 7: "full", 8: "atomic", 9: "molecular", 10: "full"}
_UNAMBIGUOUS_WIDTH = 5  # id, type, x, y, z
_DEFAULT_ZLO = "-0.5"  # as in LAMMPS


def matches(source: InputFile) -> bool:
    """Return whether the file has LAMMPS's title, or both a number of atoms and a box."""
    head = "".join(line[:_SEARCH_LENGTH] for line in source.head)
    if head.startswith("LAMMPS data file"):
        return True
    return bool(_ATOM_COUNT.search(head) and _BOX_LINE.search(head))


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the one frame of a data file."""
    head = "".join(source.head[1:])  # The title could contain anything.
    count_match = _ATOM_COUNT.search(head)
    lower_bounds = {axis: bound for bound, axis in _LOWER_BOUND.findall(head)}
    if not count_match or not lower_bounds:
        raise InputError("this LAMMPS data file has no number of atoms, or no xlo and xhi")
    count = int(count_match[1])

    sections, style = _read_sections(source, count)
    atoms = sections.get("Atoms", [])
    # chemfiles would fill in missing atoms without an error.
    if len(atoms) < max(count, 1) or len(atoms[-1].split()) < len(atoms[0].split()):
        raise InputError(f"the file ends before its {count:,} atoms do")
    if style is None:
        style = _guess_style(source, width=len(atoms[0].split()))

    lines = [f"\n{count} atoms", *_BOX_LINE.findall(head), f"\nAtoms # {style}\n", *atoms]
    velocities = sections.get("Velocities", [])
    if source.options.values and len(velocities) == count:
        lines.append("\nVelocities\n")
        # Some styles have further columns after id, vx, vy and vz.
        lines.extend(" ".join(row.split()[:4]) for row in velocities)
    frame = parse("\n".join(lines) + "\n", "LAMMPS Data")

    lower_bounds.setdefault("z", _DEFAULT_ZLO)
    origin = [float(lower_bounds[axis]) for axis in "xyz"]
    yield to_particles(source, frame, unit="", names="type", origin=origin)


def _read_sections(source: InputFile, count: int) -> tuple[dict[str, list[str]], str | None]:
    """Return up to `count` rows of each needed section, by name, and the atom style if stated."""
    sections = {}
    style = None
    with LineReader(source.path) as reader:
        for _, line in reader:
            heading = _SECTION_HEADING.match(line)
            if heading:
                uncommented = (text.partition("#")[0].strip() for _, text in reader)
                sections[heading[1]] = list(itertools.islice(filter(None, uncommented), count))
                style = style or heading[2]
    return sections, style


def _guess_style(source: InputFile, width: int) -> str | None:
    """Return the usual atom style for rows of `width` columns, and warn if others would fit."""
    style = _STYLE_BY_WIDTH.get(width)
    if width != _UNAMBIGUOUS_WIDTH:
        source.warn(
            f'it names no atom style, and is read as "{style}"; for another, write '
            'that after "Atoms #"'
        )
    return style


FORMAT = Format(name="lammps-data", read=read, matches=matches, streams=True)
