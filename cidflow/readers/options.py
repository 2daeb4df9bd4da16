"""The options that say how to read a series of files and how to quantize its frames.

`ReadOptions` types the keyword arguments that the public functions accept. `parse_options`
validates those arguments and returns them as `Options`, which the readers use.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self, TypedDict

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from cidflow.core.errors import InputError
from cidflow.core.validation import explain_validation_error
from cidflow.measure.grading import Grading
from cidflow.models.fields import MAX_SYMBOL


class ReadOptions(TypedDict, total=False):
    """The reading options as keyword arguments. `cidflow.measure_files` documents each one."""

    format: str | None
    dimensions: int | None
    key: str | int | None
    frame_column: str | int | None
    columns: str | Sequence[str | int] | None
    channel: int | None
    threshold: float | None
    levels: int | None
    sectors: int | None
    limits: ArrayLike | None
    values: str | int | Sequence[str | int] | None
    as_is: bool
    bins: ArrayLike | None
    bin_size: float | None
    species: bool
    box: ArrayLike | None
    periodic: bool | None


def _as_tuple(value: Any) -> Any:
    """Convert a scalar or a nested sequence to a flat tuple."""
    if value is None:
        return None
    return tuple(np.ravel(value).tolist())


def _as_name(value: Any) -> Any:
    """Convert a column's number to text, so that it can stand in for the column's name."""
    return str(value) if type(value) is int else value


def _as_names(value: Any) -> Any:
    """Convert comma-separated text, or a sequence of names and numbers, to a tuple of names."""
    if value is None:
        return None
    names = value.split(",") if isinstance(value, str) else value
    return tuple(_as_name(name) for name in _as_tuple(names))


_Name = Annotated[str | None, pydantic.BeforeValidator(_as_name)]
_Names = Annotated[tuple[str, ...] | None, pydantic.BeforeValidator(_as_names)]
_Numbers = Annotated[tuple[float, ...] | None, pydantic.BeforeValidator(_as_tuple)]
_Counts = Annotated[tuple[pydantic.PositiveInt, ...] | None, pydantic.BeforeValidator(_as_tuple)]


class Options(pydantic.BaseModel):
    """The reading options after validation. `cidflow.measure_files` documents each one."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format: str | None = None
    dimensions: int | None = pydantic.Field(default=None, ge=1, le=4)
    key: _Name = None
    frame_column: _Name = None
    columns: _Names = None
    channel: int | None = pydantic.Field(default=None, ge=0)
    threshold: float | None = None
    levels: int | None = pydantic.Field(default=None, ge=2, le=MAX_SYMBOL)
    sectors: int | None = None
    limits: _Numbers = None
    values: _Names = None
    as_is: bool = False
    bins: _Counts = None
    bin_size: pydantic.PositiveFloat | None = None
    species: bool = False
    box: _Numbers = None
    periodic: bool | None = None

    @pydantic.model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Reject options that contradict each other or are incomplete."""
        has_levels, has_sectors = self.levels is not None, self.sectors is not None
        if sum([self.threshold is not None, has_levels, has_sectors, self.as_is]) > 1:
            raise ValueError("give only one of --threshold, --levels, --sectors and --as-is")
        if has_levels or has_sectors or self.values or self.limits:
            Grading.checked(self.sectors, self.levels, self.limits)
        if self.values and self.species:
            raise ValueError("give only one of --values and --species")
        max_values = 3 if self.sectors else 1
        if self.values is not None and not 1 <= len(self.values) <= max_values:
            raise ValueError("--values names one column, or for --sectors those of a vector")
        column_counts = (3, 4) if self.format == "sites" else (2, 3)
        if self.columns is not None and len(set(self.columns)) not in column_counts:
            raise ValueError("--columns names x, y and perhaps z; and for sites, then the state")
        if self.bins and self.bin_size:
            raise ValueError("give only one of --bins and --bin-size")
        return self

    @property
    def for_particles(self) -> bool:
        """Whether any option is set that applies only to particles."""
        return (
            bool(self.bins or self.bin_size or self.box or self.species or self.values)
            or self.periodic is not None
        )

    @property
    def for_lattices(self) -> bool:
        """Whether any option is set that applies only to lattices."""
        grades_sites = self.grading is not None and not self.values
        return self.threshold is not None or grades_sites or self.as_is

    @property
    def grading(self) -> Grading | None:
        """The requested levels or sectors, or None if neither was requested."""
        if self.sectors is None and self.levels is None:
            return None
        return Grading.checked(self.sectors, self.levels, self.limits)


def parse_options(options: Mapping[str, Any]) -> Options:
    """Validate the reading options, and raise InputError if one is unknown or invalid."""
    try:
        return Options(**options)
    except pydantic.ValidationError as error:
        raise explain_validation_error(error, Options.model_fields) from None
    except ValueError as error:
        raise InputError(str(error)) from None
