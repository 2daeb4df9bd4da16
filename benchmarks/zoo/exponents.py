"""``python -m benchmarks.zoo.exponents``: ν∥ against its known values."""

import numpy as np

import cidflow
from benchmarks.zoo.dynamic import DirectedPercolation
from benchmarks.zoo.stores import results_of
from benchmarks.zoo.systems import SITE_DP_POINT
from cidflow import analysis

DP_EXPONENT = 1.7338
_BELOW = np.array([0.008, 0.012, 0.018, 0.025, 0.035, 0.05, 0.07, 0.1])
_ABOVE = np.array([0.005, 0.007, 0.01, 0.014, 0.02, 0.028])
POINTS = {"site": SITE_DP_POINT, "bond": 0.644700}


def sweep_of(kind: str) -> cidflow.Sweep:
    """Above the transition only a small excess decays, which takes a larger system to see."""
    sides = {
        "below": (2**14, np.append(-_BELOW, 0), 6000),
        "above": (2**17, _ABOVE, 3200),
    }
    tables = {
        side: {
            "kind": DirectedPercolation,
            "size": size,
            "bonds": kind == "bond",
            "p": POINTS[kind] + distances,
            "time": {"stop": stop, "per_decade": 8},
        }
        for side, (size, distances, stop) in sides.items()
    }
    return cidflow.Sweep(tables, seed=4)


if __name__ == "__main__":
    print(f"Exact: {DP_EXPONENT}\n\n| System | From | Below | Above |\n|---|---|---|---|")
    for kind, critical in POINTS.items():
        results = results_of(sweep_of(kind), f"{kind}-exponents")
        for variable in ("cid", "activity"):
            times = analysis.relaxation_times(results, variable)
            table = analysis.critical_exponents(times, critical).to_dataframe(["model", "side"])
            cells = (
                f"{fit.nu:.2f} ({fit.nu_low:.2f} to {fit.nu_high:.2f})"
                if (fit := table.loc[side, side]).status == "ok"
                else fit.status
                for side in ("below", "above")
            )
            print(f"| {kind.title()} percolation | {variable} | {' | '.join(cells)} |", flush=True)
