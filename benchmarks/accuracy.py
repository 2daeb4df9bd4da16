"""The estimators against exact entropies at 2^20 sites: ``python -m benchmarks.accuracy``.

It prints the largest errors, and draws ``docs/figures/estimators.png``. It takes a few minutes.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cidflow
from benchmarks.inputs import snapshot
from cidflow import exact
from cidflow.measure import estimators
from cidflow.models import Bernoulli, ClgAbsorbing, ClgActive, Ising
from cidflow.plots.style import distinct_styles

CASES = [
    (Bernoulli(dimensions=2), exact.bernoulli_entropy, [0.01, 0.03, 0.1, 0.2, 0.3, 0.5]),
    (ClgAbsorbing(size=2**20), exact.clg_absorbing_entropy, [0.05, 0.1, 0.2, 0.3, 0.4, 0.45, 0.49]),
    (ClgActive(size=2**20), exact.clg_active_entropy, [0.51, 0.55, 0.6, 0.7, 0.8, 0.9, 0.95]),
    (Ising(), exact.ising_entropy, [1.8, 2.0, 2.2, 2.27, 2.3, 2.4, 2.6, 3.0, 4.0, 5.0]),
]
SEEDS = 8
ESTIMATORS = [name for name in estimators.ESTIMATORS if name != "entropy"]  # It has the zoo.

if __name__ == "__main__":
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.8), sharey=True, layout="constrained")
    excess: dict[str, list[str]] = {name: [] for name in ESTIMATORS}
    for ax, (model, entropy, values) in zip(axes, CASES, strict=True):
        cid = np.zeros((len(ESTIMATORS), len(values)))
        for column, value in enumerate(values):
            grids = [snapshot(model, value, 0, seed) for seed in range(SEEDS)]
            for row, name in enumerate(ESTIMATORS):  # The others' bias dwarfs their noise.
                sample = grids if name in ("lz77", "context") else grids[:2]
                cid[row, column] = np.mean([cidflow.cid(grid, name) for grid in sample])
        errors = 100 * (cid / entropy(values) - 1)
        for name, row, style in zip(ESTIMATORS, errors, distinct_styles(), strict=False):
            ax.plot(values, row, label=name, markersize=4, linewidth=1, **style)
            excess[name].append(f"{row.min():+.1f} to {row.max():+.1f}")
        ax.axhspan(-1, 1, color="0.9", zorder=0)
        ax.set(xlabel=model.control, title=model.kind)
    axes[0].set_yscale("symlog", linthresh=1)
    axes[0].set(ylabel="CID less the entropy (%)", yticks=[-10, -1, 0, 1, 10, 100])
    axes[0].yaxis.set_major_formatter("{x:g}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/estimators.png", dpi=120)
    print("| Estimator |", " | ".join(model.kind for model, *_ in CASES), "|\n|---|" + "--:|" * 4)
    for name, cells in excess.items():
        print(f"| `{name}` |", " | ".join(cells), "|")
