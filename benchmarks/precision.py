"""How often a search for a precision covers the truth: ``python -m benchmarks.precision [N]``.

Each of the N repeats has other seeds, and a dozen values over a range that is shifted at random.
"""

import math
import sys
import tempfile
from collections import Counter

import numpy as np
from distributed import Client

import cidflow
from cidflow.models import Clg, Ising, Manna, Potts

TIMES = {"stop": 1e3, "per_decade": 10}
CASES = {
    "Manna, 64²": (Manna(size=64), 0.3, 0.95, TIMES, 0.004, 0.6833),
    "Manna, 128²": (Manna(size=128), 0.3, 0.95, TIMES, 0.002, 0.6833),
    "CLG, 4,000": (Clg(size=4000), 0.2, 0.8, TIMES, 0.02, 0.5),
    "Ising, 64²": (Ising(size=64), 1.5, 3.5, [0], 0.05, 2 / math.log(1 + math.sqrt(2))),
    "Potts, q = 3, 48²": (Potts(size=48), 0.7, 1.4, TIMES, 0.01, 1 / math.log(1 + math.sqrt(3))),
}


def repeat(name: str, number: int, client: Client) -> tuple[str, float, float]:
    """The outcome, and the place with its error."""
    model, low, high, times, precision, _ = CASES[name]
    shift = np.random.default_rng(number).uniform(-0.04, 0.04) * (high - low)
    values = {model.control: (np.linspace(low, high, 12) + shift).round(4)}
    sweep = cidflow.Sweep(model, time=times, seed=[1000 * number], keep="none", **values)
    with tempfile.TemporaryDirectory() as store:
        options = {"precision": precision, "budget": "30 s", "progress": False}
        found = cidflow.analysis.transitions(cidflow.run(sweep, store, client, **options))
        (outcome,) = cidflow.Job(store).status().to_dict()["outcomes"]
    return outcome["outcome"], found["critical"].item(), found["critical_error"].item()


if __name__ == "__main__":
    repeats, names = int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or CASES
    print("| System | Precision | Outcomes | Median error | Within two errors |")
    print("|---|--:|---|--:|--:|")
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        for name in names:
            outcomes, *numbers = zip(
                *(repeat(name, n, client) for n in range(repeats)), strict=True
            )
            (places, errors), (*_, precision, truth) = np.array(numbers), CASES[name]
            said = ", ".join(f"{count} {word}" for word, count in Counter(outcomes).most_common())
            covered = f"{np.sum(abs(places - truth) <= 2 * errors)} of {np.isfinite(places).sum()}"
            print(
                f"| {name} | {precision} | {said} | {np.nanmedian(errors):.2g} | {covered} |",
                flush=True,
            )
