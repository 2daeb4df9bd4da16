"""How often `transitions` is right, over sweeps that are thinned from each system's one."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from cidflow import analysis

HEADER = (
    "| Systems | Smooth curves found | Transitions found | Found or rounded | Within two errors "
    "| Wrong order | Order named |\n|---|--:|--:|--:|--:|--:|--:|"
)


def thinned(results: xr.Dataset, count: int, seed: int = 0) -> Iterator[tuple[xr.Dataset, str]]:
    """Every first to fourth point of most of the range, with one to six seeds, and either CID."""
    rng, control = np.random.default_rng(seed), str(results["cid"].dims[1])
    for number in range(count):
        first, dropped = rng.integers(7, size=2)
        points = slice(first, results.sizes[control] - dropped, 1 + number % 4)
        seeds = rng.permutation(results.sizes["seed"])[: rng.choice([1, 2, 3, 4, 6])]
        yield results.isel({control: points, "seed": seeds}), rng.choice(["cid", "cid_context"])


def tally(results: xr.Dataset, truth: Mapping[float, str], count: int, seed: int = 0) -> Counter:
    """A finding is matched to a transition within a tenth of the range, or else is spurious."""
    counts: Counter[str] = Counter()
    for sweep, variable in thinned(results, count, seed):
        table = (
            analysis.transitions(sweep, str(variable), every=True).squeeze("model").to_dataframe()
        )
        bends, reach = (
            table[table["critical"].notna()],
            np.ptp(sweep[sweep["cid"].dims[1]].values) / 10,
        )
        counts["smooth"] += not truth
        counts["false"] += not truth and (bends["verdict"] == "found").any()
        for place, order in truth.items():
            counts["true"] += 1
            distances = abs(bends["critical"] - place)
            if not (distances < reach).any():
                continue
            bend, bends = bends.loc[distances.idxmin()], bends.drop(distances.idxmin())
            counts["seen"] += 1
            if bend["verdict"] == "found":
                counts["found"] += 1
                counts["covered"] += abs(bend["critical"] - place) <= 2 * bend["critical_error"]
                counts["named"] += bool(bend["order"])
                counts["wrong"] += bend["order"] not in ("", order)
        counts["spurious"] += bool(truth) and int((bends["verdict"] == "found").sum())
    return counts


def rates(counts: Counter) -> dict[str, float]:
    """A spurious finding counts as one whose error does not cover the truth."""
    ratios = {
        "false": ("false", counts["smooth"]),
        "found": ("found", counts["true"]),
        "seen": ("seen", counts["true"]),
        "covered": ("covered", counts["found"] + counts["spurious"]),
        "wrong": ("wrong", counts["found"]),
        "named": ("named", counts["found"]),
    }
    return {name: counts[key] / whole if whole else np.nan for name, (key, whole) in ratios.items()}


def row(title: str, counts: Counter) -> str:
    cells = ("" if np.isnan(rate) else f"{100 * rate:.1f}%" for rate in rates(counts).values())
    return f"| {title} | {' | '.join(cells)} |"
