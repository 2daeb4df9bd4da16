"""The ``measure`` command, which reads the user's own data files.

The command has three modes. By default it reports the CID of each frame. With ``--store`` it
imports the frames as a run, and with ``--film`` it reports the entropy rate and production.

The heavy modules are imported inside the functions, so that ``cidflow --help`` starts quickly.
"""

import math
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.options import (
    AsJson,
    Estimator,
    Limits,
    Scan,
    Scheduler,
    Sectors,
    Verbose,
    check_one_cluster,
    parse_numbers,
    scheduler_client,
)
from cidflow.cli.output import prepare_new_figure, print_json, print_table, save_figure, write_json
from cidflow.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_DATA_SUFFIXES = (".csv", ".nc", ".zarr")  # A map with any other suffix is drawn as a picture.
_DEFAULT_MAP_WINDOW = 2  # sites along the side of a map's cell
_MAX_LISTED_FORMATS = 5  # the number of "Read as" lines in the summary
_TABLE_COLUMNS = ("file", "frame", "shape", "cid", "cid_raw", "factors", "error", "reliable")

_Record = dict[str, Any]
"""One object of the JSON output."""


def _option(metavar: str, help_text: str, *flags: str) -> Any:
    """Declare an option. Without `flags`, Typer derives its flag from the parameter's name."""
    return typer.Option(*flags, metavar=metavar, help=help_text)


def measure(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="One series of frames.")],
    estimator: Estimator = "lz77",
    scan: Scan = "hilbert",
    as_json: AsJson = False,
    output: Annotated[
        Path | None, _option("OUT", "A .csv, .json, .nc or .zarr.", "--output", "-o")
    ] = None,
    preview: Annotated[Path | None, _option("PNG", "Draw the first frame beside its grid.")] = None,
    threshold: Annotated[
        float | None, _option("V", "Grey above V is 1; by default Otsu's.")
    ] = None,
    levels: Annotated[int | None, _option("N", "Equal levels, of grey or of --values.")] = None,
    as_is: Annotated[bool, typer.Option("--as-is", help="Every grey value is a symbol.")] = False,
    bins: Annotated[str | None, _option("N[,N[,N]]", "Bins a side, for particles.")] = None,
    bin_size: Annotated[float | None, _option("SIZE", "Their size instead.")] = None,
    species: Annotated[bool, typer.Option("--species", help="A symbol for each species.")] = False,
    values: Annotated[
        str | None, _option("NAME[,NAME]", "A column, or a vector's, in place of the counts.")
    ] = None,
    sectors: Sectors = None,
    limits: Limits = None,
    box: Annotated[str | None, _option("LX,LY", "The box's sides; or XLO,XHI,YLO,YHI.")] = None,
    periodic: Annotated[bool | None, typer.Option(help="Wrap particles into the box.")] = None,
    format: Annotated[str | None, _option("NAME", "Where the content does not tell.")] = None,
    dimensions: Annotated[int | None, _option("N", "Of one frame.")] = None,
    key: Annotated[str | None, _option("NAME", "The array, in a file of several.")] = None,
    channel: Annotated[int | None, _option("N", "The channel of a picture, from 0.")] = None,
    columns: Annotated[
        str | None, _option("X,Y[,Z]", "The coordinates: by name, or number from 1.")
    ] = None,
    frame_column: Annotated[str | None, _option("NAME", "The column that counts frames.")] = None,
    workers: Annotated[int | None, _option("N", "Spread frames over local workers.")] = None,
    scheduler: Scheduler = None,
    store: Annotated[str | None, _option("OUT.zarr", "Import the frames, as one run.")] = None,
    model: Annotated[str | None, _option("LABEL", "That run's label.")] = None,
    density: Annotated[float | None, _option("X", "Its density.")] = None,
    temperature: Annotated[float | None, _option("T", "Or its temperature.")] = None,
    control: Annotated[str | None, _option("NAME=X", "Or any other control.")] = None,
    seed: Annotated[int | None, _option("N", "Its number; by default 0.")] = None,
    time: Annotated[
        str | None, _option("DT|T,T,...", "The interval, or each frame's time.")
    ] = None,
    film: Annotated[
        bool, typer.Option("--film", help="Give the entropy rate and production instead.")
    ] = False,
    map_file: Annotated[
        Path | None, _option("OUT", "Map the production: a picture, .nc or .csv.", "--map")
    ] = None,
    window: Annotated[
        int | None, _option("N", "The side of the map's cells; by default 2.")
    ] = None,
    reverse: Annotated[
        str | None, _option("A:B,...", "Symbols that swap when time is reversed.")
    ] = None,
    verbose: Verbose = 0,
) -> None:
    """Measure images, movies, arrays, text, particle tables and trajectories."""
    check_one_cluster(workers, scheduler)
    read_options: dict[str, Any] = {
        "format": format,
        "dimensions": dimensions,
        "key": key,
        "channel": channel,
        "columns": columns,
        "frame_column": frame_column,
        "threshold": threshold,
        "levels": levels,
        "as_is": as_is,
        "bins": parse_numbers("--bins", bins),
        "bin_size": bin_size,
        "species": species,
        "values": values,
        "sectors": sectors,
        "limits": parse_numbers("--limits", limits),
        "box": parse_numbers("--box", box),
        "periodic": periodic,
    }
    run_options: dict[str, Any] = {
        "model": model,
        "density": density,
        "temperature": temperature,
        "seed": seed,
        "time": parse_numbers("--time", time),
    }
    if control is not None:
        run_options |= _parse_control(control, reserved={*read_options, "model", "seed", "time"})
    run_options = {name: value for name, value in run_options.items() if value is not None}

    if store is None:
        is_invalid_import = bool(run_options)
    else:
        is_invalid_import = model is None or output is not None or as_json
    if is_invalid_import:
        raise InputError(
            "to import, give --store, --model and --density or --control, and no --json or -o"
        )
    film = film or any(option is not None for option in (map_file, window, reverse))
    if film and (store or workers or scheduler or (estimator, scan) != ("lz77", "hilbert")):
        raise InputError("--film takes no --store, --workers, --scheduler, --estimator or --scan")
    if output is not None:
        from cidflow.analysis.exporting import check_target

        check_target(output, (".json",), files)

    with scheduler_client(scheduler) as client:
        if preview is not None:
            _draw_preview(files, read_options, preview)
        if film:
            _measure_film(
                files,
                read_options,
                window=window,
                map_file=map_file,
                reverse=reverse,
                as_json=as_json,
                output=output,
            )
            return
        from cidflow.api.files import measure_files
        from cidflow.api.import_files import import_files

        options: dict[str, Any] = {"estimator": estimator, "scan": scan, **read_options}
        if store is not None:
            results = import_files(
                files, store, client=client, workers=workers, **run_options, **options
            )
            quantization = results["quantization"].sel(model=model).item()
            print(f"Imported into {store} as {model}. Quantization: {quantization}")
            return
        frames = measure_files(files, client=client, workers=workers, **options)
    _report_frames(frames, as_json=as_json, output=output)


def _parse_control(text: str, reserved: Collection[str]) -> dict[str, Any]:
    """Convert ``--control NAME=X`` to arguments of `import_files`. NAME may not be `reserved`."""
    name, equals_sign, value = text.partition("=")
    if not equals_sign or name in reserved:
        raise InputError(f'--control takes a name and a value, as in noise=0.2; got "{text}"')
    return {"control": name, name: parse_numbers("--control", value)}


def _draw_preview(files: list[str], read_options: dict[str, Any], path: Path) -> None:
    """Save a picture of the first frame beside its grid."""
    prepare_new_figure("--preview", path, files)
    from cidflow.plots import preview

    save_figure(preview(files, **read_options), path)


# The CID of each frame


def _report_frames(frames: "xr.Dataset", *, as_json: bool, output: Path | None) -> None:
    """Write the result of `measure_files` to `output`, if that is given, and print a report."""
    records = _frame_records(frames)
    if output is not None and output.suffix.lower() == ".json":
        write_json(records, output)
    elif output is not None:
        from cidflow.analysis import export

        export(frames, output)

    if as_json:
        print_json(records)
        return
    if output is not None:
        print(f"Wrote {output}")
    else:
        _print_frame_table(records)
    _print_reading_summary(records)


def _frame_records(frames: "xr.Dataset") -> list[_Record]:
    """Convert the result of `measure_files` to a record for each frame, without missing values."""
    records = []
    for row in frames.to_dataframe().itertuples():
        record = {
            "file": row.file,
            "frame": row.frame_in_file,
            "shape": [int(side) for side in row.shape.split("x")],
            "cid": row.cid,
            "cid_raw": row.cid_raw,
        }
        if not math.isnan(row.factors):
            record["factors"] = int(row.factors)
        if "error" in frames:
            record["error"] = row.error
            record["reliable"] = row.reliable
        if not math.isnan(row.time):
            record["time"] = row.time
        record.update(frames.attrs)
        record["quantization"] = row.quantization
        for name in ("format", "columns", "box"):
            if getattr(row, name):
                record[name] = getattr(row, name)
        records.append(record)
    return records


def _print_frame_table(records: list[_Record]) -> None:
    names = [name for name in _TABLE_COLUMNS if name in records[0]]
    rows = []
    for record in records:
        cells = {**record, "shape": _format_shape(record["shape"])}
        rows.append([cells[name] for name in names])
    print_table(names, rows)


def _print_reading_summary(records: list[_Record]) -> None:
    """Print how the files were read and quantized, so that the user can check it."""
    from cidflow.core.formatting import format_count

    groups: dict[tuple[str, str], list[_Record]] = {}
    for record in records:
        groups.setdefault((record["format"], record.get("columns", "")), []).append(record)

    for (format, columns), group in list(groups.items())[:_MAX_LISTED_FORMATS]:
        frame_count = format_count(len(group), "frame")
        file_count = format_count(len({record["file"] for record in group}), "file")
        line = f"Read as {format}: {frame_count} in {file_count}"
        print(f"{line}; {columns}" if columns else line)

        boxes = [record["box"] for record in group if "box" in record]
        if len(set(boxes)) > 1:
            print(f"Box: {boxes[0]} at first; it changes")
        elif boxes:
            print(f"Box: {boxes[0]}")

    for quantization in dict.fromkeys(record["quantization"] for record in records):
        print(f"Quantization: {quantization}")


def _format_shape(shape: list[int]) -> str:
    return "x".join(map(str, shape))


# The entropy rate and production of a film


def _measure_film(
    files: list[str],
    read_options: dict[str, Any],
    *,
    window: int | None,
    map_file: Path | None,
    reverse: str | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Carry out ``measure --film``. The keyword arguments are the options of the same names."""
    from cidflow import analysis
    from cidflow.api.files import read_film

    _check_map_options(map_file, window, files)
    swapped_symbols = _parse_symbol_pairs(reverse)
    film = read_film(files, **read_options)
    rates = {
        "entropy_rate": analysis.entropy_rate(film),
        "entropy_production": analysis.entropy_production(film, reverse=swapped_symbols),
    }
    record = _film_record(film, rates)

    if output is not None and output.suffix.lower() == ".json":
        write_json(record, output)
    elif output is not None:
        _export_rates(rates, output)
    if map_file is not None:
        production_map = analysis.entropy_production(
            film, window=window or _DEFAULT_MAP_WINDOW, reverse=swapped_symbols
        )
        _write_map(production_map, map_file)

    if as_json:
        print_json(record)
        return
    for result in rates.values():
        print(_format_rate(result))
    print(f"Read as {record['format']}: {len(film):,} frames of {_format_shape(record['shape'])}")
    print(f"Quantization: {record['quantization']}")
    for path in (output, map_file):
        if path is not None:
            print(f"Wrote {path}")


def _check_map_options(map_file: Path | None, window: int | None, files: list[str]) -> None:
    """Raise InputError, before any work is done, if the map has no valid destination."""
    from cidflow.analysis.exporting import check_target

    if map_file is None:
        if window is not None:
            raise InputError("--window is for a map; say where that goes, as in --map map.png")
    elif map_file.suffix.lower() in _DATA_SUFFIXES:
        check_target(map_file, inputs=files)
    else:
        prepare_new_figure("--map", map_file, files)


def _parse_symbol_pairs(text: str | None) -> dict[int, int] | None:
    """Parse the value of ``--reverse``, such as "1:3,2:4"."""
    if not text:
        return None
    pairs = [pair.split(":") for pair in text.split(",")]
    try:
        return {int(symbol): int(partner) for symbol, partner in pairs}
    except ValueError:
        raise InputError(f'--reverse takes pairs of symbols, as in 1:3,2:4; got "{text}"') from None


def _film_record(film: "xr.DataArray", rates: "dict[str, xr.Dataset]") -> _Record:
    """Return the JSON output for a film: how it was read, and the variables of each rate."""
    record = {"frames": len(film), "shape": list(film.shape[1:]), **film.attrs}
    del record["origin"]  # It matters only for drawing.
    for measure_name, result in rates.items():
        record[measure_name] = {
            str(name): _nan_to_none(variable.item()) for name, variable in result.items()
        }
    return record


def _nan_to_none(value: Any) -> Any:
    """Replace NaN, which JSON lacks, by None."""
    return None if isinstance(value, float) and math.isnan(value) else value


def _format_rate(result: "xr.Dataset") -> str:
    """Return a line with a rate and its error, and the reason if the rate is unreliable."""
    rate = result["rate"]
    if math.isnan(rate.item()):
        value = "unknown"
    else:
        value = f"{rate.item():.4g} ± {result['error'].item():.2g} {rate.attrs['units']}"
    line = f"{rate.attrs['long_name'].capitalize()}: {value}"
    if not result["reliable"]:
        line += f" ({result['doubt'].item()})"
    return line


def _export_rates(rates: "dict[str, xr.Dataset]", path: Path) -> None:
    """Write the rates to a data file, as one table along the dimension ``measure``."""
    import xarray as xr

    from cidflow import analysis

    table = xr.concat(list(rates.values()), "measure", combine_attrs="drop")
    units = [result["rate"].attrs["units"] for result in rates.values()]
    analysis.export(table.assign_coords(measure=list(rates), units=("measure", units)), path)


def _write_map(production_map: "xr.Dataset", path: Path) -> None:
    """Write a map of the entropy production as data or as a picture, according to the suffix."""
    from cidflow import analysis, plots

    suffix = path.suffix.lower()
    if suffix == ".csv":  # A table has a row for each cell, so it cannot hold the film's picture.
        analysis.export(production_map.drop_vars("picture", errors="ignore"), path)
    elif suffix in _DATA_SUFFIXES:
        analysis.export(production_map, path)
    else:
        save_figure(plots.local_map(production_map).figure, path)
