"""Counts and durations in words, for messages and reports."""

import math


def format_count(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural where needed.

    >>> format_count(1, "run"), format_count(1200, "run")
    ('1 run', '1,200 runs')
    """
    suffix = "" if number == 1 else "s"
    return f"{number:,} {noun}{suffix}"


def format_duration(seconds: float) -> str:
    """Return a duration, rounded, in the unit that suits its size.

    >>> [format_duration(seconds) for seconds in (0.2, 100, 9000, 4e5)]
    ['1 s', '2 min', '2.5 h', '4.6 days']
    """
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    if seconds < 48 * 3600:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 86400:.1f} days"
