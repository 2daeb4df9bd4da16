"""The output of LAMMPS's ``dump yaml``, which has one YAML document for each frame::

    ---
    creator: LAMMPS
    timestep: 100
    natoms: 2
    boundary: [ p, p, p, p, p, p, ]
    box:
      - [ 0, 8 ]
      - [ 0, 8 ]
      - [ 0, 8 ]
      - [ 0.5, 0, 0 ]               # xy, xz and yz, only for a tilted box
    keywords: [ id, type, x, y, z, ]
    data:
      - [ 1, 1, 0.5, 1.5, 2.5, ]
      - [ 2, 1, 3.5, 4.5, 5.5, ]
    ...

The columns and the box have the same meaning as in a text dump; see `lammps_dump`.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.readers.compression import import_optional
from cidflow.readers.formats.lammps_dump import make_box, make_frame, select_columns
from cidflow.readers.frames import Box, Format, InputFile, Particles
from cidflow.readers.text.lines import LineReader
from cidflow.readers.text.trajectories import Atoms


def matches(source: InputFile) -> bool:
    """Return whether one of the first five lines names LAMMPS as the creator."""
    return any(line.startswith("creator: LAMMPS") for line in source.head[:5])


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the frames of a dump. A malformed last document counts as a truncated frame."""
    yaml = import_optional("yaml")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # The faster one needs libyaml.
    for index, (text, is_last) in enumerate(_split_documents(source)):
        try:
            document = yaml.load(text, loader)
            if len(document["data"] or ()) != document["natoms"]:
                raise ValueError("a frame has another number of atoms than it says")
        except (yaml.YAMLError, KeyError, TypeError, ValueError):
            if not is_last:
                raise
            source.report_truncation(index)
            return
        yield _document_to_frame(source, document)


def _split_documents(source: InputFile) -> Iterator[tuple[str, bool]]:
    """Yield the text of each document, without comment lines, and whether it is the last."""
    lines: list[str] = []
    with LineReader(source.path) as reader:
        for _, line in reader:
            if line.startswith("---") and lines:
                yield "".join(lines), False
                lines = []
            if line.strip() and not line.startswith("#"):
                lines.append(line)
    yield "".join(lines), True


def _document_to_frame(source: InputFile, document: dict[str, Any]) -> Particles:
    names = tuple(map(str, document["keywords"]))
    columns = select_columns(names, source.options)
    rows = document["data"] or ()
    numbers = np.array([[row[column] for column in columns.numeric] for row in rows], np.float64)
    numbers = numbers.reshape(-1, len(columns.numeric))  # A frame may have no atoms.
    species = None
    if source.options.species and columns.species is not None:
        species = np.array([str(row[columns.species]) for row in rows])
    ndim = len(columns.axes)
    atoms = Atoms(positions=numbers[:, :ndim], values=numbers[:, ndim:], species=species)
    box = _document_box(document)
    time = float(document.get("time", document.get("timestep", math.nan)))
    return make_frame(source, atoms, names=names, columns=columns, box=box, time=time)


def _document_box(document: dict[str, Any]) -> Box:
    box_rows = document["box"]
    bounds = np.array(box_rows[:3], np.float64)
    # The boundary has a letter for the lower and the upper side of each axis.
    flags = ["".join(sides) for sides in np.reshape(document["boundary"], (3, 2))]
    tilts = np.array(box_rows[3], np.float64) if len(box_rows) > 3 else np.zeros(3)
    return make_box(np.column_stack([bounds, tilts]).tolist(), flags)


FORMAT = Format(name="lammps-yaml", read=read, matches=matches, takes=("columns",), streams=True)
