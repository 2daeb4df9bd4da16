"""A program that never gives the same bits twice: ``toy_program.py START STOP [KEY=VALUE ...]``.

Each call appends a random row to a history, which is both its restart file and its output. So two
snapshots are of one trajectory exactly if the earlier's rows begin the later's.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

ROWS, WIDTH = 12, 24

start, stop, *rest = sys.argv[1:]
options = dict(argument.split("=", 1) for argument in rest)
if "calls" in options:
    with Path(options["calls"]).open("a") as log:
        print(os.getpid(), *sys.argv[1:], file=log)
if "daemon" in options:
    sleep = [sys.executable, "-c", "import time; time.sleep(600)"]
    with Path(options["daemon"]).open("a") as log:
        print(subprocess.Popen(sleep, start_new_session=True).pid, file=log)

history = Path("history.txt")
reached, *rows = history.read_text().splitlines() if stop != "0" else ["0"]
assert reached == start, f"the restart file is of time {reached}"
rows.append(" ".join(str(1 + byte % 9) for byte in os.urandom(WIDTH)))
print("step", stop)
time.sleep(float(options.get("nap", 0)) * (float(stop) - float(start)))
history.write_text("\n".join([stop, *rows]) + "\n")
blank = " ".join("0" * WIDTH)
Path("grid.txt").write_text("\n".join([*rows, *[blank] * ROWS][:ROWS]) + "\n")
