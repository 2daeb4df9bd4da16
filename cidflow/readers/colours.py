"""From a picture's pixels to the one number that is thresholded."""

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array, fused_multiply_add, kernel
from cidflow.readers.frames import Source

_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114


def brightness(source: Source, pixels: Array) -> tuple[Array, str]:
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


def under_table(source: Source, indices: Array, table: Array) -> tuple[Array, str]:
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


def check_flat(source: Source) -> None:
    if source.options.dimensions not in (None, 2):
        raise InputError("its frames have 2 dimensions; for a volume, save them as a TIFF stack")
