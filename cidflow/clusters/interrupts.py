"""Asking the tasks in a worker to wind up. A task looks whether `count` has risen."""

_count = 0


def interrupt() -> None:
    """Make the tasks now running in this process save their state and return."""
    global _count
    _count += 1


def count() -> int:
    return _count
