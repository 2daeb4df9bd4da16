"""The paper's Manna figure at its full size: ``python -m benchmarks.paper_manna [STORE]``.

It runs ``paper-manna`` with one seed until settled, prints what that shows, and draws
``docs/figures/paper-manna.png``.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import cidflow
from cidflow import analysis, plots

PROJECT = Path(__file__).parents[1]

if __name__ == "__main__":
    models = cidflow.Sweep.load("paper-manna").to_dict()["models"]
    models = {label: {**table, "seed": 1} for label, table in models.items()}
    store = sys.argv[1] if sys.argv[1:] else PROJECT / "build/paper-manna.zarr"
    results = cidflow.run(cidflow.Sweep(models, until="settled", keep="last"), store)
    manna = results.sel(model=["manna"])
    found = analysis.transitions(manna)
    print(found.to_dataframe().iloc[0])

    figure, axes = plt.subplots(2, 2, figsize=(12, 7.2), layout="constrained")
    plots.cid_curves(manna, times=[0, 1, 10, 100, 1e4, 1e6], transition=found, ax=axes[0, 0])
    plots.relaxation_curves(manna, at=[0.6, 0.66, 0.677, 0.685, 0.7, 0.75], ax=axes[0, 1])
    plots.compare(results.sel(density=slice(None, 0.682)), ax=axes[1, 0])
    near = manna.sel(density=slice(0.54, 0.83))
    for method in "tail", "paper":
        for variable in "cid", "activity":
            times = analysis.relaxation_times(near, variable, method=method)
            exponents = analysis.critical_exponents(times, found)
            table = exponents[["nu", "nu_low", "nu_high", "nearest", "farthest"]].to_dataframe()
            print(method, variable, table.filter(regex="nu|est").round(3), sep="\n")
            if method == "paper":
                plots.slowing_down(times, exponents, ax=axes[1, 1])
    gap = analysis.ordering_gap(results, "manna", "bernoulli").gap.sel(density=slice(0.6, 0.68))
    print(f"The gap from 0.6 to 0.68: {gap.mean():.4f} ± {gap.std() / gap.size**0.5:.4f}")
    figure.savefig(PROJECT / "docs/figures/paper-manna.png", dpi=110)
