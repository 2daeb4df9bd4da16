"""A per-process counter that asks the tasks running in a worker to stop early.

A task reads `count` when it starts, and stops once the value has changed. Unlike a flag, the
counter never needs resetting, and a request does not affect tasks that start later.
"""

_count = 0


def interrupt() -> None:
    """Ask the tasks now running in this process to save their state and return."""
    global _count
    _count += 1


def count() -> int:
    """Return the number of interrupts that this process has received."""
    return _count
