"""``python -m benchmarks.zoo.sizes``: `scaling` against exact critical points."""

import math

import cidflow
from benchmarks.zoo.dynamic import IsingInField
from benchmarks.zoo.stores import results_of
from benchmarks.zoo.systems import ISING_POINT, potts_point
from cidflow import analysis
from cidflow.models import Ising, Potts

# A model, its temperatures, the time by which it has settled, and its critical point.
FAMILIES = {
    "ising": (Ising(), (1.9, 2.7), 4, ISING_POINT),
    "potts-3": (Potts(q=3), (0.88, 1.1), 160, potts_point(3)),
    "potts-8": (Potts(q=8), (0.68, 0.82), 400, potts_point(8)),
    "ising-in-field-0.05": (IsingInField(field=0.05), (1.8, 3.4), 100, math.nan),
    "ising-in-field-0.01": (IsingInField(field=0.01), (1.8, 3.0), 200, math.nan),
}


def sweep_of(label: str) -> cidflow.Sweep:
    model, (low, high), settled, _ = FAMILIES[label]
    return cidflow.Sweep(
        {label: model},
        size=[16, 32, 64, 128, *[256] * (label == "ising")],
        temperature={"start": low, "stop": high, "num": 25},
        time={"start": settled, "stop": 3 * settled, "num": 9},
        seed=4,
    )


if __name__ == "__main__":
    print("| System | Verdict | Place | Exact | Width |\n|---|---|--:|--:|--:|")
    for label, (*_, exact) in FAMILIES.items():
        results = results_of(sweep_of(label), f"sizes-{label}")
        limit = analysis.scaling(results, since=0).drop_dims("size").to_dataframe().iloc[0]
        place = f"{limit.critical:.4f} ± {limit.critical_error:.4f}"
        print(f"| {label} | {limit.verdict} | {place} | {exact:.4f} | {limit.width:.2g} |")
