"""A plan: the work that a driver is given, whether from a sweep or from `remeasure`."""

from dataclasses import dataclass, field

from cidflow.core.axes import Axes
from cidflow.models.base import Model


@dataclass(frozen=True)
class Part:
    """One labelled model of a sweep, and the points at which it is run."""

    label: str
    model: Model
    axes: Axes


@dataclass(frozen=True)
class Method:
    """A way to get a CID from a stored snapshot. With `bins`, its positions are quantized anew."""

    estimator: str = "lz77"
    scan: str = "hilbert"
    bins: int | None = None

    @property
    def name(self) -> str:
        """Its variable in the results, after what sets it apart.

        >>> Method().name, Method(scan="raster", bins=64).name
        ('cid', 'cid_raster_bins64')
        """
        return "_".join(["cid", *self._differences("")])

    @property
    def attrs(self) -> dict[str, str | int]:
        settings = {key: value for key, value in vars(self).items() if value is not None}
        return {"long_name": f"CID ({', '.join(self._differences(' ')) or 'lz77'})", **settings}

    def _differences(self, gap: str) -> list[str]:
        words = [word for word in (self.estimator, self.scan) if word not in ("lz77", "hilbert")]
        return words + ([] if self.bins is None else [f"bins{gap}{self.bins}"])


@dataclass(frozen=True)
class Plan:
    control: str
    parts: tuple[Part, ...] = ()
    methods: dict[str, Method] = field(default_factory=dict)
    """Further variables to compute at every point of the plan."""
    stored: tuple[str, ...] = ()
    """Labels whose finished snapshots are to be measured, with nothing simulated."""
