"""``measure --film``: the order in time of a movie or a trajectory."""

import math
from pathlib import Path
from typing import Any

from cidflow.cli.output import check_figure, print_json, save_figure, write_json
from cidflow.core.errors import InputError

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
    from cidflow.api.filming import read_film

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
