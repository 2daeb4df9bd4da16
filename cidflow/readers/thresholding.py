"""From a picture's pixels to the one number that is thresholded.

One way for a whole series of lattices to become symbols.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.errors import InputError
from cidflow.core.jit import Array, fused_multiply_add, kernel
from cidflow.measure.grading import Grading
from cidflow.readers.frames import InputFile, Lattice
from cidflow.readers.options import Options

_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114


def brightness(source: InputFile, pixels: Array) -> tuple[Array, str]:
    """Of grey or colour, each perhaps with alpha; and what was taken, in words.

    That is one channel, or the luma of ITU-R 601. As it is, each colour has a number of its own,
    since two can be equally bright.
    """
    pixels = np.atleast_3d(pixels * np.uint8(255) if pixels.dtype == bool else pixels)
    channel, count = source.options.channel, pixels.shape[-1]
    if channel is not None:
        if channel >= count:
            raise InputError(f"there is no channel {channel}; it has {count}, from 0")
        return pixels[..., channel], f"channel {channel}"
    if count in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() < alpha.max():
            if not np.ptp(pixels, axis=(0, 1)).any() or not np.ptp(pixels[alpha > 0], axis=0).any():
                source.warn("the picture is all in its transparency, so that is what is measured")
                return alpha, "alpha"
            source.warn(
                f"its transparency is left out; to measure that, give --channel {count - 1}"
            )
    if count < 3:
        return pixels[..., 0], "grey values"
    if source.options.as_is and pixels.dtype.kind == "u" and pixels.itemsize <= 2:
        return pixels @ (1 << np.array([32, 16, 0])), "colours"
    luma = _luma(pixels)
    return luma if pixels.dtype.kind == "f" else np.rint(luma).astype(pixels.dtype), "luma of RGB"


def under_table(source: InputFile, indices: Array, table: Array) -> tuple[Array, str]:
    """ImageJ shows the stored numbers, whatever colours a lookup table gives them."""
    if source.options.channel is not None:
        return brightness(source, table[indices] if source.options.channel else indices)
    steps = np.diff(_luma(table[np.unique(indices)]))
    wavering = min(steps[steps > 0].sum(), -steps[steps < 0].sum()) > 0.5 * np.ptp(table)
    if wavering and not source.options.as_is and len(steps) > 1:
        source.warn(
            "its colours do not follow its stored numbers, which are what is measured; for the "
            "colours' brightness, save it as RGB"
        )
    return indices, "values under a lookup table"


def _luma(pixels: Array) -> Array:
    """The luma of the colours along the last axis."""
    colours = pixels.astype(np.float64, order="C").reshape(-1, 3)
    return _weighted_sums(colours).reshape(pixels.shape[:-1])


@kernel
def _weighted_sums(colours: Array) -> Array:
    """One 8-bit colour in a thousand lies halfway between two grey levels.

    The order of the roundings then decides its level, so it is fixed here and not left to BLAS.
    """
    sums = np.empty(len(colours))
    for i in range(len(colours)):
        red, green, blue = colours[i]
        sums[i] = fused_multiply_add(blue, _BLUE, fused_multiply_add(red, _RED, green * _GREEN))
    return sums


def check_flat(source: InputFile) -> None:
    if source.options.dimensions not in (None, 2):
        raise InputError("its frames have 2 dimensions; for a volume, save them as a TIFF stack")


_HISTOGRAM_BINS = 2**16


@dataclass(frozen=True)
class Levels:
    rule: float | Grading | None
    """A threshold that the symbol 1 exceeds, or a grading; None keeps the values."""
    text: str
    how: str = ""
    fitted: str = ""
    """The option that was chosen to suit the data, if any was."""

    def apply(self, frame: Lattice, warn: Callable[[str], None]) -> Array:
        if self.rule is None:
            return frame.values
        _check_numbers(frame.values)
        if isinstance(self.rule, Grading):
            check_angles(self.rule, frame.values, warn)
            return self.rule.of_sites(frame.values).view(np.uint16)
        return (frame.values > np.float64(self.rule)).view(np.uint8)

    @property
    def settled(self) -> dict[str, Any]:
        """Options that make this choice without a look at any frame."""
        if isinstance(self.rule, Grading):
            return {name: value for name, value in vars(self.rule).items() if value}
        return {"as_is": True} if self.rule is None else {"threshold": self.rule}


AS_IS = Levels(None, "values as they are")


def check_angles(grading: Grading, values: Array, warn: Callable[[str], None]) -> None:
    """Unwrapped radians also pass 2π, but seldom stop at just 180 or 360."""
    if not grading.sectors or grading.limits or not values.size:
        return
    largest = max(float(values.max()), -float(values.min()))
    if 80 < largest <= 90 or 160 < largest <= 180 or 320 < largest <= 360:
        warn("the angles are taken as radians; for degrees, give --limits 0,360")


def fitted_limits(low: float, high: float) -> tuple[float, float]:
    return low, high if high > low else low + max(1.0, abs(low))


def needs_levels(frame: Lattice, options: Options) -> bool:
    """Whether the frame's values may be anything but symbols."""
    return not options.as_is and (
        frame.grey or frame.values.dtype.kind == "f" or options.for_lattices
    )


def choose_levels(frames: Callable[[], Iterator[Lattice]], options: Options) -> Levels:
    """`frames` reads the whole series, which this does up to twice."""
    if options.threshold is not None:
        return _threshold(options.threshold)
    if (grading := options.grading) and (grading.sectors or grading.limits):
        return Levels(grading, str(grading))
    low, high, whole, grey = np.inf, -np.inf, True, False
    small, depths = np.zeros(_HISTOGRAM_BINS, np.int64), set()
    for frame in frames():
        values = _check_numbers(frame.values)
        low, high = min(low, float(values.min())), max(high, float(values.max()))
        whole &= values.dtype.kind != "f" or bool((values == np.rint(values)).all())
        grey |= frame.grey
        depths |= {values.dtype.name} if frame.grey else set()
        if whole and low >= 0 and high < _HISTOGRAM_BINS:
            small += np.bincount(values.astype(np.uint16).ravel(), minlength=_HISTOGRAM_BINS)
    if len(depths) > 1:
        raise InputError(
            f"the pictures have different depths ({', '.join(sorted(depths))}), so one threshold "
            "cannot suit them all; measure them apart"
        )
    if options.levels:
        grading = Grading(levels=options.levels, limits=fitted_limits(low, high))
        return Levels(grading, str(grading), fitted="limits")
    if whole and not grey:
        return AS_IS
    if whole and low >= 0 and high < _HISTOGRAM_BINS:
        return _threshold(otsu(np.arange(_HISTOGRAM_BINS), small), "Otsu")
    edges = np.linspace(low, high, _HISTOGRAM_BINS + 1)
    counts = sum(np.histogram(frame.values, edges)[0] for frame in frames())
    # Rounded, so that the threshold as printed gives the same grid.
    digits = 5 - int(np.floor(correctly_rounded.log10(high - low or 1)))
    return _threshold(round(otsu(edges[1:], np.asarray(counts)), digits), "Otsu")


def otsu(values: Array, counts: Array) -> float:
    """The greatest value of the lower class, in the split with most variance between classes."""
    values, counts = values[counts > 0], counts[counts > 0].astype(np.float64)
    if len(values) < 2:
        return float(values[0])
    share = np.cumsum(counts)[:-1] / counts.sum()
    moment = np.cumsum(counts * (values - np.average(values, weights=counts)))[:-1]
    return float(values[np.argmax(moment**2 / (share * (1 - share)))])


def _threshold(value: float, how: str = "") -> Levels:
    return Levels(value, f"threshold {value:.12g}", how, how and "threshold")


def _check_numbers(values: Array) -> Array:
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"cannot set levels for {values.size} values of type {values.dtype}")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError("some values are NaN or infinite; replace them, or crop them away")
    return values
