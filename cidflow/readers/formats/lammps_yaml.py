"""The dumps of LAMMPS's ``dump yaml``."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.readers.compression import import_optional
from cidflow.readers.formats.lammps_dump import box_of, columns_of, frame_of
from cidflow.readers.frames import Format, InputFile, Particles
from cidflow.readers.text.lines import Lines


def matches(source: InputFile) -> bool:
    return any(line.startswith("creator: LAMMPS") for line in source.head[:5])


def read(source: InputFile) -> Iterator[Particles]:
    yaml = import_optional("yaml")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    for frames, (text, is_last) in enumerate(_documents(source)):
        try:
            document = yaml.load(text, loader)
            if len(document["data"] or ()) != document["natoms"]:
                raise ValueError("a frame has another number of atoms than it says")
        except (yaml.YAMLError, KeyError, TypeError, ValueError):
            if not is_last:
                raise
            source.cut_short(frames)
            return
        yield _frame(source, document)


def _documents(source: InputFile) -> Iterator[tuple[str, bool]]:
    held: list[str] = []
    with Lines(source.path) as lines:
        for _, line in lines:
            if line.startswith("---") and held:
                yield "".join(held), False
                held = []
            held += [line] if line.strip() and not line.startswith("#") else []
    yield "".join(held), True


def _frame(source: InputFile, document: dict[str, Any]) -> Particles:
    names = tuple(map(str, document["keywords"]))
    columns, rows = columns_of(names, source.options), document["data"] or ()
    numbers = np.array([[row[c] for c in columns.numbers] for row in rows], np.float64)
    positions, values = np.hsplit(numbers.reshape(-1, len(columns.numbers)), [len(columns.axes)])
    kind = columns.species if source.options.species else None
    species = None if kind is None else np.array([str(row[kind]) for row in rows])
    # As in a text dump, a tilted box is given by the bounds around it.
    bounds, tilts = np.array(document["box"][:3], np.float64), document["box"][3:] or [[0] * 3]
    flags = list(map("".join, np.reshape(document["boundary"], (3, 2))))
    box = box_of(np.column_stack([bounds, np.array(tilts[0], np.float64)]).tolist(), flags)
    time = float(document.get("time", document.get("timestep", math.nan)))
    return frame_of(source, names, columns, (positions, values, species), box, time)


FORMAT = Format("lammps-yaml", read, matches, takes=("columns",), streams=True)
