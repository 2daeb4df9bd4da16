"""Formatting that the text of `cidflow analyze`, the report and the plots share."""

import math

import xarray as xr


def format_with_error(value: float, error: float) -> str:
    """Format a value and its error, with at least two significant digits of the error.

    If the error is zero or NaN, only the value is given.

    >>> format_with_error(0.68331, 0.00126), format_with_error(1520.0, 310.0)
    ('0.6833 ± 0.0013', '1520 ± 310')
    """
    if not error > 0:
        return f"{value:.4g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def format_location(value: float, error: float, control: xr.DataArray) -> str:
    """Format a value of the control and its error, with the name and unit of a custom control."""
    number = format_with_error(value, error)
    if "role" not in control.attrs:  # Density and temperature go without saying.
        return number
    units = control.attrs.get("units")
    return f"{control.name} {number} {units}" if units else f"{control.name} {number}"


def axis_title(values: xr.DataArray) -> str:
    """Return the long name of a variable or coordinate, followed by its unit if it has one."""
    name = values.attrs.get("long_name", values.name)
    units = values.attrs.get("units")
    return f"{name} ({units})" if units else str(name)
