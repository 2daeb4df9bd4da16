import io
import logging
import re
import sys

import pytest

from cidflow.cli.verbosity import logging_to_stderr
from cidflow.progress.displays import make_display
from cidflow.progress.tally import Tally

RECORD = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d,\d{3} ([A-Z]+) cidflow[\w.]*: ")


@pytest.mark.parametrize(
    ("flags", "levels"), [([], set()), (["--verbose"], {"INFO"}), (["-vv"], {"INFO", "DEBUG"})]
)
def test_the_count_selects_the_level(command, store, client, flags, levels):
    logger = logging.getLogger("cidflow")
    before = (logger.level, list(logger.handlers))
    code, output, errors = command(
        "remeasure", store, "--scan", "raster", "--scheduler", client.scheduler.address, *flags
    )
    assert (code, output) == (0, f"{store} has 40 values of cid_raster\n")
    assert set(RECORD.findall(errors)) == levels
    assert bool(re.search(r"task .* took ", errors)) == bool(flags)
    assert (logger.level, logger.handlers) == before


def test_a_failed_command_leaves_no_handler(command, tmp_path):
    handlers = list(logging.getLogger("cidflow").handlers)
    assert command("remeasure", tmp_path / "absent", "--scan", "raster", "-v")[0] == 2
    assert logging.getLogger("cidflow").handlers == handlers


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_record_does_not_share_a_line_with_the_progress_bar(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    tally = Tally(done=1, total=4, text="1/4 snapshots")
    with logging_to_stderr(1):
        display = make_display(True)
        display.show(tally)
        logging.getLogger("cidflow.engine").info("task [a] is done")
        display.close(tally)
    before, after = terminal.getvalue().split("task [a] is done")
    erase_line = "\x1b[2K"
    assert "snapshots" in before
    assert RECORD.fullmatch(before.rpartition(erase_line)[2])
    assert after.startswith("\n")
    assert "snapshots" in after
