"""How to read and quantize a series of files."""

from typing import Annotated, Any, Self

import numpy as np
import pydantic

from cidflow.core.errors import InputError
from cidflow.core.validation import explain_validation_error
from cidflow.measure.grading import Grading
from cidflow.models.fields import LARGEST_SYMBOL


def _as_tuple(value: Any) -> Any:
    return tuple(np.ravel(value).tolist()) if value is not None else None


def _as_name(value: Any) -> Any:
    """A column may be given by its number."""
    return str(value) if type(value) is int else value


def _as_names(value: Any) -> Any:
    names = _as_tuple(value.split(",") if isinstance(value, str) else value)
    return names and tuple(map(_as_name, names))


class Options(pydantic.BaseModel):
    """The options of `cidflow.measure_files`, which describes them."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format: str | None = None
    dimensions: int | None = pydantic.Field(default=None, ge=1, le=4)
    key: Annotated[str | None, pydantic.BeforeValidator(_as_name)] = None
    frame_column: Annotated[str | None, pydantic.BeforeValidator(_as_name)] = None
    columns: Annotated[tuple[str, ...] | None, pydantic.BeforeValidator(_as_names)] = None
    channel: int | None = pydantic.Field(default=None, ge=0)
    threshold: float | None = None
    levels: int | None = pydantic.Field(default=None, ge=2, le=LARGEST_SYMBOL)
    sectors: int | None = None
    limits: Annotated[tuple[float, ...] | None, pydantic.BeforeValidator(_as_tuple)] = None
    values: Annotated[tuple[str, ...] | None, pydantic.BeforeValidator(_as_names)] = None
    as_is: bool = False
    bins: Annotated[
        tuple[pydantic.PositiveInt, ...] | None, pydantic.BeforeValidator(_as_tuple)
    ] = None
    bin_size: pydantic.PositiveFloat | None = None
    species: bool = False
    box: Annotated[tuple[float, ...] | None, pydantic.BeforeValidator(_as_tuple)] = None
    periodic: bool | None = None

    @pydantic.model_validator(mode="after")
    def _check_rivals(self) -> Self:
        graded = (self.levels is not None) + (self.sectors is not None)
        if (self.threshold is not None) + graded + self.as_is > 1:
            raise ValueError("give only one of --threshold, --levels, --sectors and --as-is")
        if graded or self.values or self.limits:
            Grading.checked(self.sectors, self.levels, self.limits)
        if self.values and self.species:
            raise ValueError("give only one of --values and --species")
        if self.values is not None and not 1 <= len(self.values) <= (3 if self.sectors else 1):
            raise ValueError("--values names one column, or for --sectors those of a vector")
        most = 4 if self.format == "sites" else 3
        if self.columns is not None and len(set(self.columns)) not in range(most - 1, most + 1):
            raise ValueError("--columns names x, y and perhaps z; and for sites, then the state")
        if self.bins and self.bin_size:
            raise ValueError("give only one of --bins and --bin-size")
        return self

    @property
    def for_particles(self) -> bool:
        return (
            bool(self.bins or self.bin_size or self.box or self.species or self.values)
            or self.periodic is not None
        )

    @property
    def for_lattices(self) -> bool:
        graded = self.grading is not None and not self.values
        return self.threshold is not None or graded or self.as_is

    @property
    def grading(self) -> Grading | None:
        if self.sectors is None and self.levels is None:
            return None
        return Grading.checked(self.sectors, self.levels, self.limits)


def parse_options(options: dict[str, Any]) -> Options:
    try:
        return Options(**options)
    except pydantic.ValidationError as error:
        raise explain_validation_error(error, Options.model_fields) from None
    except ValueError as error:
        raise InputError(str(error)) from None
