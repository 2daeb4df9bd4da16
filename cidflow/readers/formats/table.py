"""Tables of particles, as trackpy, ImageJ, TrackMate, napari and spreadsheets write them."""

from collections.abc import Iterator

from cidflow.core.errors import InputError
from cidflow.readers.formats import sites
from cidflow.readers.frames import Format, Frame, InputFile, Particles, find_columns
from cidflow.readers.text.headers import (
    Header,
    bare_header,
    columns_option,
    find_header,
    looks_like_sites,
    with_axes,
)
from cidflow.readers.text.tables import table_of


def matches(source: InputFile) -> bool:
    options = source.options
    if (header := find_header(source)) is not None:
        return bool(header.rows) or header.cells[header.axes[0]] not in ("j", "k")
    if options.columns:
        return True
    header = bare_header(source) if options.for_particles else None
    return bool(header and len(header.rows) > 3 and len(header.cells) in (2, 3))


def read(source: InputFile) -> Iterator[Frame]:
    options = source.options
    if options.columns and options.columns[2:] and options.columns[2].lower() in ("spin", "state"):
        yield from sites.read(source)
        return
    if (header := find_header(source)) is None:
        bare = bare_header(source)
        if bare and looks_like_sites(bare) and not (options.values or options.columns):
            yield from sites.read(source)
            return
        header = _unnamed(source, bare)
    state = None if options.values or options.species else sites.state_column(header)
    if state is not None and (yield from sites.lattices(source, header, state, gaps=False)):
        return
    values = find_columns(options.values, header.cells)
    species = [header.species] if options.species and header.species is not None else []
    table = table_of(source, header, header.axes + values, species)
    taken = [*header.axes, *([] if header.frame is None else [header.frame]), *values, *species]
    source.describe([header.cells[column] for column in taken], header.cells)
    ndim = len(header.axes)
    for time, rows in table.frames():
        names = table.names(0, rows[:, -1]) if species else None
        yield Particles(
            rows[:, :ndim], None, names, time, values=rows[:, ndim : ndim + len(values)]
        )
    if not (options.values or options.species):
        sites.warn_of_states(source, header, rows[:, :ndim])


def _unnamed(source: InputFile, header: Header | None) -> Header:
    """Bare columns. If there are over three, or a header has other names, the user must say."""
    if header is None or not header.rows:
        raise InputError("found no header that names x and y, and no rows of numbers")
    if source.options.columns:
        return with_axes(source, header, find_columns(source.options.columns, header.cells))
    example = f"say which they are, as in {columns_option(header)}"
    if header.is_named:
        raise InputError(f"the header ({', '.join(header.cells)}) does not name x and y; {example}")
    if len(header.cells) > 3:
        raise InputError(
            f"no header says which of {len(header.cells)} columns are x and y; {example}"
        )
    source.warn(
        f"there is no header, so the columns are taken as {', '.join('xyz'[: len(header.cells)])}"
    )
    return with_axes(source, header, list(range(len(header.cells))))


FORMAT = Format("table", read, matches, takes=("columns", "frame_column"), streams=True)
