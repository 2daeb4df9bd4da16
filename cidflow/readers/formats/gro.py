"""GROMACS's GRO files, of one frame or many. Lengths are in nm."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator

from cidflow.core.errors import InputError
from cidflow.core.validation import error_context
from cidflow.readers.chemfiles_adapter import parse, particles_of
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import Lines
from cidflow.readers.text.trajectories import atom_count, next_line

_ATOM = re.compile(r"[ \d]{4}\d[ \w].{12,14}\d(?: *-?\d+\.\d+){3}")
_POINTS = re.compile(r".{20}(?:[ \d-]{3,4}\.\d{3}){3}(?!\d{1,3}(?:\s|$))")
_TIME = re.compile(r"\bt= *([-+.\de]*\d)")


def matches(source: InputFile) -> bool:
    head = source.head
    return len(head) > 3 and head[1].strip().isdecimal() and bool(_ATOM.match(head[2]))


def read(source: InputFile) -> Iterator[Particles]:
    with Lines(source.path) as lines:
        for frames, (number, title) in enumerate(lines):
            try:
                line = next_line(lines)
            except EOFError:
                if title.strip() or lines.is_cut:
                    source.cut_short(frames)
                return
            count = atom_count(source, line)
            rows = list(itertools.islice((text for _, text in lines if text.strip()), count + 1))
            if len(rows) <= count or not (rows[-1][-1] == "\n" or len(rows[-1].split()) in (3, 9)):
                source.cut_short(frames)
                return
            with error_context(f"the frame from line {number}"):
                if count and not _POINTS.match(rows[0]):
                    raise InputError(
                        "cannot be read as GRO, unless it has three decimals in 8 places"
                    )
                # chemfiles wants every atom's line at its full width.
                frame = parse(f"\n{count}\n" + "".join(f"{r.rstrip():44}\n" for r in rows), "GRO")
            time = float(stamp[1]) if (stamp := _TIME.search(title)) else math.nan
            found = particles_of(source, frame, "nm", time, "name")
            yield dataclasses.replace(found, positions=found.positions.round(3))


FORMAT = Format("gro", read, matches, (".gro",), streams=True)
