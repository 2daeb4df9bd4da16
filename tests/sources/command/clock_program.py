"""A program whose output states a time: ``clock_program.py FORMULA [NAME=VALUE ...]``.

The formula gives the frame's time from the named values, and from ``calls``, the number of earlier
calls according to the restart file. If it gives None, the output states no time.
"""

import sys
from pathlib import Path

formula, *assignments = sys.argv[1:]
names = {name: float(value) for name, value in (text.split("=") for text in assignments)}
state = Path("state")
calls = int(state.read_text()) if state.exists() else 0
state.write_text(str(calls + 1))
time = eval(formula, {**names, "calls": calls})
header = "" if time is None else f"ITEM: TIMESTEP\n{time:g}\n"
box = "ITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS\n0 1\n0 1\n0 1\n"
Path("out.dump").write_text(f"{header}{box}ITEM: ATOMS x y\n.1 .1\n.6 .6\n")
