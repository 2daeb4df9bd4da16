"""The deterministic sequences as a model, so that their CID can be swept over length."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import pydantic

from cidflow import sequences
from cidflow.core.errors import unknown_name_message
from cidflow.core.jit import Array
from cidflow.models.ensembles import StaticModel
from cidflow.models.fields import Field

_SEQUENCES: dict[str, Callable[[int], Array]] = {
    "constant": partial(sequences.periodic, unit="1"),
    "periodic": sequences.periodic,
    "fibonacci-word": sequences.fibonacci_word,
    "thue-morse": sequences.thue_morse,
    "rudin-shapiro": sequences.rudin_shapiro,
    "baum-sweet": sequences.baum_sweet,
    "dragon": sequences.dragon,
    "ehrenfeucht-mycielski": sequences.ehrenfeucht_mycielski,
    "pi-digits": sequences.pi_digits,
}


class Deterministic(StaticModel):
    """The first `size` symbols of a sequence, at whatever density, time and seed."""

    kind: ClassVar[str] = "deterministic"
    default_axes: ClassVar[dict[str, tuple[float, ...]]] = {"density": (0.0,), "time": (0.0,)}

    sequence: str = "fibonacci-word"
    size: int = pydantic.Field(default=65536, ge=2, le=sequences._MAX_LENGTH)

    @pydantic.model_validator(mode="after")
    def _check_sequence(self) -> Self:
        if self.sequence not in _SEQUENCES:
            raise ValueError(unknown_name_message("sequence", self.sequence, _SEQUENCES))
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 2**16)})

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "symbol", "int8")}

    def _sample(self, value: float, stream: Array) -> Array:
        return _SEQUENCES[self.sequence](self.size).view("int8")
