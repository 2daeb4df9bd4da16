"""The sequences of `cidflow.sequences` as a model, so that a sweep can vary their length."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import pydantic

from cidflow import sequences
from cidflow.core.errors import unknown_name_message
from cidflow.core.typing import Array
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
    """The first symbols of a deterministic sequence.

    These sequences show how an estimator converges with the length. The CID of a periodic or
    quasiperiodic sequence tends to zero, and that of a pseudorandom one, such as the digits of π,
    does not.

    Parameters
    ----------
    sequence : str, default "fibonacci-word"
        One of ``"constant"`` (111...), ``"periodic"`` (1010...), ``"fibonacci-word"``,
        ``"thue-morse"``, ``"rudin-shapiro"``, ``"baum-sweet"``, ``"dragon"``,
        ``"ehrenfeucht-mycielski"`` and ``"pi-digits"``.
    size : int, default 65536
        The length, in symbols, from 2 to 2^26.

    See Also
    --------
    cidflow.sequences : The definition of each sequence.

    Notes
    -----
    - Kind: ``"deterministic"``.
    - Control: ``density``, which has no effect and can be left out. The seed has no effect either.
    - Unit of time: none applies. The sequence is the same at every time, so a sweep can leave out
      ``time``.
    - Observables: none.
    - Snapshot: ``grid``, the symbols.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019), supplement.

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Deterministic(sequence="thue-morse")
    >>> model.shape
    (65536,)
    >>> sweep = cidflow.Sweep(model, size=[2**10, 2**14, 2**18])
    >>> results = cidflow.run(sweep, "thue-morse.zarr")  # doctest: +SKIP
    """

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
