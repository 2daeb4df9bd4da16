"""The conclusions of `summarize`, in words."""

import math
from typing import Any

import xarray as xr

Record = dict[str, Any]

EXPONENT_COLUMNS = ("from", "side", "ν∥", "95% interval", "distances", "points")
_FORMATS = ("{nu:.2f}", "{nu_low:.2f} to {nu_high:.2f}", "{nearest:.2g} to {farthest:.2g}")


def format_with_error(value: float, error: float) -> str:
    """
    >>> format_with_error(0.68331, 0.00126), format_with_error(1520.0, 310.0)
    ('0.6833 ± 0.0013', '1520 ± 310')
    """
    if not error > 0:
        return f"{value:.4g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def bend_in_words(bend: Record, control: xr.DataArray) -> str:
    if bend["verdict"] == "found":
        order = bend["order"] or f"of unknown order ({bend['reason']})"
        return f"a {bend['feature']} at {_place(bend, control)}, {order}"
    if bend["verdict"] == "rounded":
        where = f"{_place(bend, control)}, {bend['width']:.2g} wide"
        return f"a rounded {bend['feature']} at {where} ({bend['reason']})"
    return f"{bend['verdict']} ({bend['reason']})"


def limit_in_words(limit: Record, control: xr.DataArray) -> str:
    family = f"{limit['model']}, over sizes {limit['sizes'][0]:g} to {limit['sizes'][-1]:g}"
    if limit["verdict"] == "transition":
        return f"{family}: a transition at {_place(limit, control)}"
    if limit["verdict"] == "crossover":
        stays = f"which stays {limit['width']:.2g} wide"
        return f"{family}: a crossover at {_place(limit, control)}, {stays}"
    return f"{family}: {limit['verdict']} ({limit['reason']})"


def doubt_in_words(unreliable: Record, variable: str) -> str:
    runs = f"{unreliable['runs']:,} of {unreliable['of']:,} runs"
    return f"in {runs}, {variable} is in doubt, as {variable}_reliable shows"


def axis_title(values: xr.DataArray) -> str:
    name, units = values.attrs.get("long_name", values.name), values.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def exponent_rows(exponents: dict[str, dict[str, Record]]) -> list[list[Any]]:
    rows = []
    for variable, sides in exponents.items():
        for side, fit in sides.items():
            numbers = ["-", fit["status"], "-"]
            if fit["status"] == "ok":
                numbers = [text.format(**fit) for text in _FORMATS]
            rows.append([variable, side, *numbers, fit["points"]])
    return rows


def _place(record: Record, control: xr.DataArray) -> str:
    place = format_with_error(record["critical"], record["critical_error"])
    if "role" not in control.attrs:  # Density and temperature go without saying.
        return place
    return " ".join(filter(None, [str(control.name), place, control.attrs.get("units")]))
