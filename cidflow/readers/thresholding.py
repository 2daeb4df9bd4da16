"""Quantization of lattices and pictures.

The first part chooses one `LatticeQuantizer` for a whole series: a threshold, equal levels, sectors
of angle, or the values as they are. The second part serves the picture formats. It reduces each
pixel to the single number that is then quantized.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.errors import InputError
from cidflow.core.jit import fused_multiply_add, kernel
from cidflow.core.typing import Array
from cidflow.measure.grading import Grading
from cidflow.readers.frames import InputFile, Lattice
from cidflow.readers.options import Options

_HISTOGRAM_BINS = 2**16  # for Otsu's method; one bin for each value of a 16-bit picture

# The weights of the luma in ITU-R BT.601.
_RED_WEIGHT = 0.299
_GREEN_WEIGHT = 0.587
_BLUE_WEIGHT = 0.114


@dataclass(frozen=True)
class LatticeQuantizer:
    """The way in which the values of every lattice in a series become symbols."""

    rule: float | Grading | None
    """A threshold above which the symbol is 1; levels or sectors; or None to keep the values."""
    text: str
    """A description that is equal for two series only if their CIDs are comparable."""
    how: str = ""
    """The method by which the rule was chosen, such as "Otsu", or ""."""
    fitted: str = ""
    """The name of an option whose value was chosen from the data of all frames, or ""."""

    def apply(self, frame: Lattice, warn: Callable[[str], None]) -> Array:
        """Return the frame's grid of symbols."""
        if self.rule is None:
            return frame.values
        _check_finite_numbers(frame.values)
        if isinstance(self.rule, Grading):
            warn_if_degrees(self.rule, frame.values, warn)
            return self.rule.of_sites(frame.values).view(np.uint16)
        return (frame.values > np.float64(self.rule)).view(np.uint8)

    @property
    def is_categorical(self) -> bool:
        """Whether the symbols stand for sectors of the default turn."""
        return isinstance(self.rule, Grading) and bool(self.rule.sectors) and not self.rule.limits

    @property
    def settled(self) -> dict[str, Any]:
        """The reading options that reproduce this quantizer without reading any frame."""
        if self.rule is None:
            return {"as_is": True}
        if isinstance(self.rule, Grading):
            return {name: value for name, value in vars(self.rule).items() if value}
        return {"threshold": self.rule}


AS_IS = LatticeQuantizer(rule=None, text="values as they are")


def needs_quantization(frame: Lattice, options: Options) -> bool:
    """Return whether a lattice's values may be something other than symbols."""
    if options.as_is:
        return False
    return frame.grey or frame.values.dtype.kind == "f" or options.for_lattices


def choose_quantizer(
    read_frames: Callable[[], Iterator[Lattice]], options: Options
) -> LatticeQuantizer:
    """Choose the quantizer for a series from the options and, where they leave it open, the data.

    Without options, whole numbers that are not brightnesses are kept as symbols, and other values
    are split at Otsu's threshold. `read_frames` reads the whole series, and is called up to twice.
    """
    if options.threshold is not None:
        return LatticeQuantizer(options.threshold, _describe_threshold(options.threshold))
    grading = options.grading
    if grading and (grading.sectors or grading.limits):
        return LatticeQuantizer(grading, str(grading))

    summary = _ValueSummary()
    for frame in read_frames():
        summary.add(frame)
    if len(summary.picture_dtypes) > 1:
        raise InputError(
            f"the pictures have different depths ({', '.join(sorted(summary.picture_dtypes))}), "
            "so one threshold cannot suit them all; measure them apart"
        )
    if options.levels:
        limits = limits_from_range(summary.low, summary.high)
        grading = Grading(levels=options.levels, limits=limits)
        return LatticeQuantizer(grading, str(grading), fitted="limits")
    if summary.all_whole and not summary.picture_dtypes:
        return AS_IS

    if summary.has_exact_histogram:
        threshold = _otsu_threshold(np.arange(_HISTOGRAM_BINS), summary.histogram)
    else:
        threshold = _binned_otsu_threshold(read_frames(), summary.low, summary.high)
    return LatticeQuantizer(
        threshold, _describe_threshold(threshold), how="Otsu", fitted="threshold"
    )


@dataclass
class _ValueSummary:
    """Statistics of the values in a series of lattices, accumulated one frame at a time."""

    low: float = np.inf
    high: float = -np.inf
    all_whole: bool = True
    """Whether all values are whole numbers, whatever their type."""
    picture_dtypes: set[str] = field(default_factory=set)
    """The types of the frames that hold brightnesses."""
    histogram: Array = field(default_factory=lambda: np.zeros(_HISTOGRAM_BINS, np.int64))
    """The count of each value. It is valid only if `has_exact_histogram` is true."""

    @property
    def has_exact_histogram(self) -> bool:
        """Whether every value so far has a bin of its own in `histogram`."""
        return self.all_whole and self.low >= 0 and self.high < _HISTOGRAM_BINS

    def add(self, frame: Lattice) -> None:
        values = frame.values
        _check_finite_numbers(values)
        self.low = min(self.low, float(values.min()))
        self.high = max(self.high, float(values.max()))
        if values.dtype.kind == "f" and not (values == np.rint(values)).all():
            self.all_whole = False
        if frame.grey:
            self.picture_dtypes.add(values.dtype.name)
        if self.has_exact_histogram:
            integers = values.astype(np.uint16).ravel()
            self.histogram += np.bincount(integers, minlength=_HISTOGRAM_BINS)


def _otsu_threshold(values: Array, counts: Array) -> float:
    """Return Otsu's threshold for a histogram with these `counts` of ascending `values`.

    The method splits the values into two classes so as to maximize the variance between the
    classes. The threshold is the largest value of the lower class.
    """
    occupied = counts > 0
    values = values[occupied]
    counts = counts[occupied].astype(np.float64)
    if len(values) < 2:
        return float(values[0])
    lower_share = np.cumsum(counts)[:-1] / counts.sum()
    lower_moment = np.cumsum(counts * (values - np.average(values, weights=counts)))[:-1]
    return float(values[np.argmax(lower_moment**2 / (lower_share * (1 - lower_share)))])


def _binned_otsu_threshold(frames: Iterator[Lattice], low: float, high: float) -> float:
    """Return Otsu's threshold for arbitrary values, from a histogram between `low` and `high`."""
    edges = np.linspace(low, high, _HISTOGRAM_BINS + 1)
    counts = sum(np.histogram(frame.values, edges)[0] for frame in frames)
    # The result is rounded, so that the threshold gives the same grid when the user copies it.
    decimals = 5 - int(np.floor(correctly_rounded.log10(high - low or 1)))
    return round(_otsu_threshold(edges[1:], np.asarray(counts)), decimals)


def _describe_threshold(threshold: float) -> str:
    return f"threshold {threshold:.12g}"


def limits_from_range(low: float, high: float) -> tuple[float, float]:
    """Return limits for levels that span the data. Constant data get a range of nonzero width."""
    if high > low:
        return low, high
    return low, low + max(1.0, abs(low))


def warn_if_degrees(grading: Grading, values: Array, warn: Callable[[str], None]) -> None:
    """Warn if angles that are taken as radians appear to be in degrees.

    Unwrapped radians can exceed 2π too, but their maximum is seldom just below 90, 180 or 360.
    """
    if not grading.sectors or grading.limits or not values.size:
        return
    largest = max(float(values.max()), -float(values.min()))
    if 80 < largest <= 90 or 160 < largest <= 180 or 320 < largest <= 360:
        warn("the angles are taken as radians; for degrees, give --limits 0,360")


def _check_finite_numbers(values: Array) -> None:
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"cannot set levels for {values.size} values of type {values.dtype}")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError("some values are NaN or infinite; replace them, or crop them away")


# From a picture's pixels to one number for each


def brightness(source: InputFile, pixels: Array) -> tuple[Array, str]:
    """Reduce a picture to one number for each pixel. Return the numbers and a description of them.

    `pixels` is grey or RGB, with or without alpha, and any channels are on its last axis. The
    number is the channel that the option ``channel`` selects, or else the grey value or the luma.
    With the option ``as_is``, each colour gets a number of its own, since two colours can be
    equally bright.
    """
    if pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
    pixels = np.atleast_3d(pixels)
    channel_count = pixels.shape[-1]

    channel = source.options.channel
    if channel is not None:
        if channel >= channel_count:
            raise InputError(f"there is no channel {channel}; it has {channel_count}, from 0")
        return pixels[..., channel], f"channel {channel}"

    if channel_count in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() < alpha.max():
            if _has_one_visible_colour(pixels, alpha):
                source.warn("the picture is all in its transparency, so that is what is measured")
                return alpha, "alpha"
            source.warn(
                f"its transparency is left out; to measure that, give --channel {channel_count - 1}"
            )

    if channel_count < 3:
        return pixels[..., 0], "grey values"
    if source.options.as_is and pixels.dtype.kind == "u" and pixels.itemsize <= 2:
        return pixels @ (1 << np.array([32, 16, 0])), "colours"  # 16 bits for each channel
    luma = _luma(pixels)
    if pixels.dtype.kind != "f":
        luma = np.rint(luma).astype(pixels.dtype)
    return luma, "luma of RGB"


def indexed_picture_values(source: InputFile, indices: Array, table: Array) -> tuple[Array, str]:
    """Return the number for each pixel of a picture with a lookup table, and a description.

    As in ImageJ, the numbers are the stored `indices`, whatever RGB colours `table` gives them.
    Only the option ``channel``, if it is above 0, selects a channel of those colours.
    """
    if source.options.channel is not None:
        return brightness(source, table[indices] if source.options.channel else indices)
    # In a colour map, brightness mostly rises or mostly falls with the index. In an arbitrary
    # palette it does both, and a threshold on the indices means little.
    steps = np.diff(_luma(table[np.unique(indices)]))
    total_rise, total_fall = steps[steps > 0].sum(), -steps[steps < 0].sum()
    is_unordered = min(total_rise, total_fall) > 0.5 * np.ptp(table)
    if is_unordered and not source.options.as_is and len(steps) > 1:
        source.warn(
            "its colours do not follow its stored numbers, which are what is measured; for the "
            "colours' brightness, save it as RGB"
        )
    return indices, "values under a lookup table"


def check_two_dimensional(source: InputFile) -> None:
    """Raise InputError if the option ``dimensions`` is set to anything but 2."""
    if source.options.dimensions not in (None, 2):
        raise InputError("its frames have 2 dimensions; for a volume, save them as a TIFF stack")


def _has_one_visible_colour(pixels: Array, alpha: Array) -> bool:
    """Return whether all pixels, or all that are not fully transparent, have the same colour."""
    return not np.ptp(pixels, axis=(0, 1)).any() or not np.ptp(pixels[alpha > 0], axis=0).any()


def _luma(pixels: Array) -> Array:
    """Return the luma of the RGB colours along the last axis."""
    colours = pixels.astype(np.float64, order="C").reshape(-1, 3)
    return _luma_of_rows(colours).reshape(pixels.shape[:-1])


@kernel
def _luma_of_rows(colours: Array) -> Array:
    """Return the luma of each RGB row, with the same rounding on every processor.

    One 8-bit colour in a thousand lies halfway between two grey levels. The order of the roundings
    then decides its level, so that order is fixed here and not left to BLAS.
    """
    luma = np.empty(len(colours))
    for i in range(len(colours)):
        red, green, blue = colours[i]
        red_and_green = fused_multiply_add(red, _RED_WEIGHT, green * _GREEN_WEIGHT)
        luma[i] = fused_multiply_add(blue, _BLUE_WEIGHT, red_and_green)
    return luma
