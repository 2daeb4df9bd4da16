"""Tables of particles, as trackpy, ImageJ, TrackMate, napari and spreadsheets write them::

    frame,x,y,type      a header, in which only the coordinates are required
    0,0.5,0.25,A        a row for each particle in each frame
    0,3.5,1.5,B
    1,2.5,0.5,A

`cidflow.readers.text.headers` lists the recognized column names, and `cidflow.readers.text.tables`
explains how the rows are divided into frames. A table has no box.

A site list looks the same, so a table whose rows fill a lattice and have a state is passed on to
the `sites` reader.
"""

from collections.abc import Iterator

from cidflow.core.errors import InputError
from cidflow.readers.formats import sites
from cidflow.readers.frames import Format, Frame, InputFile, Particles, find_columns
from cidflow.readers.text.headers import (
    Header,
    assign_axes,
    find_bare_header,
    find_header,
    looks_like_sites,
    suggest_columns_option,
)
from cidflow.readers.text.tables import load_table

# Fewer rows without a header are left to the matrix reader.
_MIN_BARE_ROWS = 4


def matches(source: InputFile) -> bool:
    """Return whether a header names the coordinates, or the options imply a table.

    The options do so if they name columns, or if they concern particles and the file has two or
    three columns of numbers.
    """
    header = find_header(source)
    if header is not None:
        # A lattice drawn in letters may contain "i", "j" and "k", but has no numbers below them.
        is_row_of_letters = not header.first_rows and header.names[header.axes[0]] in ("j", "k")
        return not is_row_of_letters
    if source.options.columns:
        return True
    if not source.options.for_particles:
        return False
    header = find_bare_header(source)
    if header is None:
        return False
    return len(header.first_rows) >= _MIN_BARE_ROWS and len(header.names) in (2, 3)


def read(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of a table: particles, or lattices if it turns out to be a site list."""
    options = source.options
    columns = options.columns or ()
    if len(columns) > 2 and columns[2].lower() in sites.DEFINITE_STATE_NAMES:
        yield from sites.read(source)
        return

    header = find_header(source)
    if header is None:
        header = find_bare_header(source)
        if header is not None and looks_like_sites(header) and not (options.values or columns):
            yield from sites.read(source)
            return
        if header is None or not header.first_rows:
            raise InputError("found no header that names x and y, and no rows of numbers")
        assign_axes(source, header, _choose_bare_axes(source, header))

    if not (options.values or options.species):
        state_column = sites.guess_state_column(header)
        if state_column is not None:
            site_list = sites.SiteList(source, header, state_column)
            if site_list.fills_lattice():
                yield from site_list.frames()
                return
    yield from _read_particles(source, header)


def _read_particles(source: InputFile, header: Header) -> Iterator[Particles]:
    options = source.options
    value_columns = find_columns(options.values, header.names)
    species_columns = []
    if options.species and header.species_column is not None:
        species_columns.append(header.species_column)
    table = load_table(
        source, header, numeric_columns=header.axes + value_columns, text_columns=species_columns
    )
    used_columns = [*header.location_columns, *value_columns, *species_columns]
    source.describe([header.names[column] for column in used_columns], header.names)

    ndim = len(header.axes)
    for time, rows in table.frames():
        positions = rows[:, :ndim]
        yield Particles(
            positions=positions,
            species=table.decode(0, rows[:, -1]) if species_columns else None,
            time=time,
            values=rows[:, ndim : ndim + len(value_columns)],
        )
    if not (options.values or options.species):
        sites.warn_of_ignored_state(source, header, positions)  # Judge by the last frame.


def _choose_bare_axes(source: InputFile, header: Header) -> list[int]:
    """Return the coordinate columns of a table whose header, if any, does not name them.

    Two or three unnamed columns are taken as x, y and z. In any other case the user must choose.
    """
    if source.options.columns:
        return find_columns(source.options.columns, header.names)
    width = len(header.names)
    advice = f"say which they are, as in {suggest_columns_option(header)}"
    if header.is_named:
        raise InputError(f"the header ({', '.join(header.names)}) does not name x and y; {advice}")
    if width > 3:
        raise InputError(f"no header says which of {width} columns are x and y; {advice}")
    source.warn(f"there is no header, so the columns are taken as {', '.join('xyz'[:width])}")
    return list(range(width))


FORMAT = Format(
    name="table", read=read, matches=matches, takes=("columns", "frame_column"), streams=True
)
