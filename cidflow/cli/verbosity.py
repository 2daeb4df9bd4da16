"""Sending the ``cidflow`` logger's records to standard error, for ``--verbose``."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_LOG_FORMAT = "%(asctime)s %(levelname)s %(name)s: %(message)s"


class _CurrentStderrHandler(logging.StreamHandler):  # type: ignore[type-arg]
    """A handler that writes to whatever `sys.stderr` is when a record arrives.

    While the progress bar is shown, Rich replaces `sys.stderr` with a proxy that prints above the
    bar. A handler that held on to the original stream would write into the bar.
    """

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)


@contextmanager
def logging_to_stderr(verbosity: int) -> Iterator[None]:
    """Show records from level INFO if `verbosity` is 1, or from DEBUG if it is greater."""
    handler = _CurrentStderrHandler()
    handler.setFormatter(logging.Formatter(_LOG_FORMAT))
    logger = logging.getLogger("cidflow")
    previous_level = logger.level
    logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
