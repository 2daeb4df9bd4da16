"""LAMMPS data files, as ``write_data`` leaves them. They do not say which walls are periodic."""

import itertools
import re
from collections.abc import Iterator

from cidflow.core.errors import InputError
from cidflow.readers.chemfiles_adapter import parse, particles_of
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import Lines

_COUNT = re.compile(r"(?m)^\s*(\d+)\s+atoms\b")
_BOUNDS = re.compile(r"(?m)^\s*(\S+)\s+\S+\s+([xyz])lo\s+\2hi\b")
_BOX = re.compile(r"(?m)^[^#\n]*\b(?:[xyz]lo\s+[xyz]hi|xy\s+xz\s+yz)\b")
_SECTION = re.compile(r"\s*(Atoms|Velocities)\s*(?:#\s*(\w+))?")
# The style for a number of columns, with or without image flags, where the file names none.
_STYLES = {5: "atomic", 6: "molecular", 7: "full", 8: "atomic", 9: "molecular", 10: "full"}


def matches(source: InputFile) -> bool:
    head = "".join(line[:200] for line in source.head)
    return bool(_COUNT.search(head) and _BOX.search(head)) or head.startswith("LAMMPS data file")


def read(source: InputFile) -> Iterator[Particles]:
    head = "".join(source.head[1:])
    if not (counted := _COUNT.search(head)) or not (lows := _BOUNDS.findall(head)):
        raise InputError("this LAMMPS data file has no number of atoms, or no xlo and xhi")
    count, sections, style = int(counted[1]), {}, None
    with Lines(source.path) as lines:
        for _, line in lines:
            if found := _SECTION.match(line):
                rows = (row for _, text in lines if (row := text.partition("#")[0].strip()))
                sections[found[1]] = list(itertools.islice(rows, count))
                style = style or found[2]
    atoms = sections.get("Atoms", [])
    if len(atoms) < max(count, 1) or len(atoms[-1].split()) < len(atoms[0].split()):
        raise InputError(f"the file ends before its {count:,} atoms do")  # chemfiles would pad.
    width = len(atoms[0].split())
    if style is None and width != 5:
        source.warn(
            f'it names no atom style, and is read as "{_STYLES.get(width)}"; for another, write '
            'that after "Atoms #"'
        )
    # Only the sections that we need, since chemfiles refuses some of the others.
    text = [f"\n{count} atoms", *_BOX.findall(head), f"\nAtoms # {style or _STYLES.get(width)}\n"]
    if source.options.values and len(velocities := sections.get("Velocities", [])) == count:
        atoms = [*atoms, "\nVelocities\n", *(" ".join(row.split()[:4]) for row in velocities)]
    frame = parse("\n".join([*text, *atoms, ""]), "LAMMPS Data")
    origin = {"z": "-0.5"} | {axis: low for low, axis in lows}
    yield particles_of(source, frame, "", names="type", origin=[float(origin[a]) for a in "xyz"])


FORMAT = Format("lammps-data", read, matches, streams=True)
