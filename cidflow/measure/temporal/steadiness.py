"""A test of whether a film plainly changes from its start to its end.

The rates of a film assume a steady state: a system that relaxes looks irreversible even if nothing
drives it. This test catches only plain changes, so a slow one can pass.
"""

import numpy as np

from cidflow.core.typing import Array

# The film is cut into this many parts in time. One that is too short for the minimum passes.
_MAX_PARTS = 12
_MIN_PARTS = 6
# A part has at least this many frames: in a film of lattices, and in a series.
_MIN_LATTICE_FRAMES_PER_PART = 2
_MIN_SERIES_FRAMES_PER_PART = 50
# The frequencies of this many of the commonest symbols are followed.
_TRACKED_SYMBOLS = 4

# A change in a frequency counts only if it exceeds all three of these.
_MIN_CHANGE_OVER_NOISE = 8.0
_MIN_RELATIVE_CHANGE = 0.1  # of the frequency, or of its complement if that is smaller
_MIN_ABSOLUTE_CHANGE = 0.005


def is_steady(labels: Array) -> bool:
    """Return whether a film's statistics stay the same from its start to its end.

    The statistics are the frequencies of the commonest symbols, and of equal neighbours in time and
    along each axis of space. The first quarter of the film is compared with the last, and its first
    and last parts with the median part.
    """
    min_frames = _MIN_LATTICE_FRAMES_PER_PART if labels.ndim > 1 else _MIN_SERIES_FRAMES_PER_PART
    part_count = min(_MAX_PARTS, len(labels) // min_frames)
    if part_count < _MIN_PARTS:
        return True
    stride = (labels.size // 2**16) | 1  # A sample of about 2^16 sites ranks the symbols.
    commonest = np.argsort(np.bincount(labels.ravel()[::stride]), kind="stable")[-_TRACKED_SYMBOLS:]
    parts = np.array_split(labels, part_count)
    frequencies = np.array([_frequencies(part, commonest) for part in parts])
    median = np.median(frequencies, axis=0)

    noise_between_parts = np.median(abs(np.diff(frequencies, axis=0)), axis=0)
    counting_noise = np.sqrt((median * (1 - median) + 1e-3) * part_count / labels.size)
    noise = np.maximum(noise_between_parts, counting_noise)

    quarter = part_count // 4
    drift = abs(frequencies[:quarter].mean(axis=0) - frequencies[-quarter:].mean(axis=0))
    change = np.max([drift, abs(frequencies[0] - median), abs(frequencies[-1] - median)], axis=0)
    min_change = np.maximum(
        _MIN_RELATIVE_CHANGE * np.minimum(median, 1 - median), _MIN_ABSOLUTE_CHANGE
    )
    has_changed = (change > min_change) & (change > _MIN_CHANGE_OVER_NOISE * noise)
    return not has_changed.any()


def _frequencies(part: Array, symbols: Array) -> list[float]:
    """Return the frequency of equal neighbours along each axis, and then that of each symbol."""
    frequencies = []
    for axis in range(part.ndim):
        if part.shape[axis] > 1:
            along_axis = np.moveaxis(part, axis, 0)
            frequencies.append(np.mean(along_axis[1:] == along_axis[:-1]))
    return frequencies + [np.mean(part == symbol) for symbol in symbols]
