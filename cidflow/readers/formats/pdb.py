"""PDB files. Each model is a frame, and lengths are in Å."""

import re
from collections.abc import Iterator

from cidflow.core.validation import error_context
from cidflow.readers.chemfiles_adapter import parse, particles_of
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import Lines

_RECORD = re.compile(r"(ATOM  |HETATM).{24}(.{4}\.\d{3}){3}|CRYST1 +\d+\.\d|HEADER {4}\w")
_NO_CELL = ["1.000"] * 3  # stands in where a structure is no crystal
_LEAST_WIDTH = 54


def matches(source: InputFile) -> bool:
    return any(map(_RECORD.match, source.head))


def read(source: InputFile) -> Iterator[Particles]:
    atoms: list[str] = []
    cell, frames, first, whole = "", 0, 0, 0

    def frame() -> Particles:  # chemfiles would give a cell only to the model that it precedes.
        with error_context(f"the frame from line {first}"):
            found = parse("".join([cell, *atoms, "END\n"]), "PDB")
        return particles_of(source, found, "Å", names="type")

    with Lines(source.path) as lines:
        for number, line in lines:
            if atoms and line.startswith(("END", "MODEL", "CRYST1")):
                yield frame()
                atoms, frames, whole = [], frames + 1, len(atoms)
            if line.startswith("CRYST1"):
                cell = "" if line[6:33].split() == _NO_CELL else f"{line.rstrip():80}\n"
            elif line.startswith(("ATOM", "HETATM")):
                if line[16:17] not in (" ", "A", "1", ""):
                    source.warn("of an atom's alternate locations, only the first is taken")
                    continue
                first = first if atoms else number
                atoms.append(f"{line.rstrip():80}\n")
        is_cut = lines.is_cut or (atoms and len(atoms[-1].rstrip()) < _LEAST_WIDTH)
    if is_cut or 0 < len(atoms) < whole:
        source.cut_short(frames)
    elif atoms:
        yield frame()


FORMAT = Format("pdb", read, matches, (".pdb", ".ent"), streams=True)
