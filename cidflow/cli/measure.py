"""``measure --film``: the order in time of a movie or a trajectory.

The ``measure`` command.
"""

import math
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
    check_one_cluster,
    joined,
    numbers,
)
from cidflow.cli.output import check_figure, print_json, print_table, save_figure, write_json
from cidflow.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_DATA = (".csv", ".nc", ".zarr")


def measure_film(
    files: list[str],
    reading: dict[str, Any],
    window: int | None,
    map_file: Path | None,
    reverse: str | None,
    as_json: bool,
    output: Path | None,
) -> None:
    import xarray as xr

    from cidflow import analysis
    from cidflow.analysis.exporting import check_target
    from cidflow.api.files import read_film

    if map_file is None and window is not None:
        raise InputError("--window is for a map; say where that goes, as in --map map.png")
    if map_file is not None:
        if map_file.suffix.lower() in _DATA:
            check_target(map_file, inputs=files)
        else:
            check_figure("--map", map_file, files)
    pairs, film = _pairs(reverse), read_film(files, **reading)
    rates = {
        "entropy_rate": analysis.entropy_rate(film),
        "entropy_production": analysis.entropy_production(film, reverse=pairs),
    }
    record = {"frames": len(film), "shape": list(film.shape[1:]), **film.attrs}
    del record["origin"]
    record |= {
        name: {str(k): _plain(v.item()) for k, v in found.items()} for name, found in rates.items()
    }
    if output is not None and output.suffix.lower() == ".json":
        write_json(record, output)
    elif output is not None:
        table = xr.concat(list(rates.values()), "measure", combine_attrs="drop")
        units = [found["rate"].attrs["units"] for found in rates.values()]
        analysis.export(table.assign_coords(measure=list(rates), units=("measure", units)), output)
    if map_file is not None:
        _write_map(analysis.entropy_production(film, window=window or 2, reverse=pairs), map_file)
    if as_json:
        print_json(record)
        return
    for found in rates.values():
        rate, attrs = found["rate"].item(), found["rate"].attrs
        value = f"{rate:.4g} ± {found['error'].item():.2g} {attrs['units']}"
        doubt = f" ({found['doubt'].item()})" * (not found["reliable"])
        print(
            f"{attrs['long_name'].capitalize()}: {'unknown' if math.isnan(rate) else value}{doubt}"
        )
    print(
        f"Read as {record['format']}: {len(film):,} frames of {'x'.join(map(str, record['shape']))}"
    )
    print(f"Quantization: {record['quantization']}")
    for path in filter(None, (output, map_file)):
        print(f"Wrote {path}")


def _pairs(text: str | None) -> dict[int, int] | None:
    try:
        pairs = (pair.split(":") for pair in text.split(",")) if text else ()
        return {int(one): int(other) for one, other in pairs} or None
    except ValueError:
        raise InputError(f'--reverse takes pairs of symbols, as in 1:3,2:4; got "{text}"') from None


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def _write_map(found: Any, path: Path) -> None:
    from cidflow import analysis, plots

    if path.suffix.lower() in _DATA:
        table = path.suffix.lower() == ".csv"
        analysis.export(found.drop_vars("picture", errors="ignore") if table else found, path)
    else:
        save_figure(plots.local_map(found).figure, path)


_SHOWN = 5


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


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
) -> None:
    """Measure images, movies, arrays, text, particle tables and trajectories."""
    check_one_cluster(workers, scheduler)
    reading = {
        "format": format,
        "dimensions": dimensions,
        "key": key,
        "channel": channel,
        "columns": columns,
        "frame_column": frame_column,
        "threshold": threshold,
        "levels": levels,
        "as_is": as_is,
        "bins": numbers("--bins", bins),
        "bin_size": bin_size,
        "species": species,
        "values": values,
        "sectors": sectors,
        "limits": numbers("--limits", limits),
        "box": numbers("--box", box),
        "periodic": periodic,
    }
    labels = {"model": model, "density": density, "temperature": temperature, "seed": seed}
    run: dict[str, Any] = {**labels, "time": numbers("--time", time)}
    if control is not None:
        name, equals, text = control.partition("=")
        if not equals or name in {*reading, "model", "seed", "time"}:
            raise InputError(
                f'--control takes a name and a value, as in noise=0.2; got "{control}"'
            )
        run |= {"control": name, name: numbers("--control", text)}
    run = {name: value for name, value in run.items() if value is not None}
    if (store is None and run) or (store is not None and (model is None or output or as_json)):
        raise InputError(
            "to import, give --store, --model and --density or --control, and no --json or -o"
        )
    film = film or any(option is not None for option in (map_file, window, reverse))
    if film and (store or workers or scheduler or (estimator, scan) != ("lz77", "hilbert")):
        raise InputError("--film takes no --store, --workers, --scheduler, --estimator or --scan")
    if output is not None:
        from cidflow.analysis.exporting import check_target

        check_target(output, (".json",), files)

    with joined(scheduler) as client:
        if preview is not None:
            _draw_preview(files, reading, preview)
        if film:
            measure_film(files, reading, window, map_file, reverse, as_json, output)
            return
        from cidflow.api.files import measure_files
        from cidflow.api.import_files import import_files

        options: dict[str, Any] = {"estimator": estimator, "scan": scan, **reading}
        if store is not None:
            results = import_files(files, store, client=client, workers=workers, **run, **options)
            chosen = results["quantization"].sel(model=model).item()
            print(f"Imported into {store} as {model}. Quantization: {chosen}")
            return
        frames = measure_files(files, client=client, workers=workers, **options)
    _report(frames, as_json, output)


def _draw_preview(files: list[str], reading: dict[str, Any], path: Path) -> None:
    check_figure("--preview", path, files)
    from cidflow.plots import preview

    save_figure(preview(files, **reading), path)


def _report(frames: "xr.Dataset", as_json: bool, output: Path | None) -> None:
    records = []
    for row in frames.to_dataframe().itertuples():
        record = {"file": row.file, "frame": row.frame_in_file}
        record |= {
            "shape": list(map(int, row.shape.split("x"))),
            "cid": row.cid,
            "cid_raw": row.cid_raw,
        }
        record |= {"factors": int(row.factors)} if row.factors == row.factors else {}
        record |= {"error": row.error, "reliable": row.reliable} if "error" in frames else {}
        record |= {"time": row.time} if row.time == row.time else {}
        record |= {**frames.attrs, "quantization": row.quantization}
        records.append(
            record | {k: v for k in ("format", "columns", "box") if (v := getattr(row, k))}
        )
    if output is not None and output.suffix.lower() == ".json":
        write_json(records, output)
    elif output is not None:
        from cidflow.analysis import export

        export(frames, output)
    if as_json:
        print_json(records)
    elif output is not None:
        print(f"Wrote {output}")
    else:
        names = [
            name
            for name in ("file", "frame", "shape", "cid", "cid_raw", "factors", "error", "reliable")
            if name in records[0]
        ]
        rows = ({**record, "shape": "x".join(map(str, record["shape"]))} for record in records)
        print_table(names, ([row[name] for name in names] for row in rows))
    if not as_json:
        _print_reading(records)


def _print_reading(records: list[dict[str, Any]]) -> None:
    from cidflow.progress.tally import format_count

    kinds: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for record in records:
        kinds.setdefault((record["format"], record.get("columns", "")), []).append(record)
    for (format, columns), own in list(kinds.items())[:_SHOWN]:
        files = format_count(len({record["file"] for record in own}), "file")
        print(
            f"Read as {format}: {format_count(len(own), 'frame')} in {files}"
            + (columns and f"; {columns}")
        )
        if boxes := list(dict.fromkeys(record["box"] for record in own if "box" in record)):
            print(f"Box: {boxes[0]}" + " at first; it changes" * (len(boxes) > 1))
    for text in dict.fromkeys(record["quantization"] for record in records):
        print(f"Quantization: {text}")
