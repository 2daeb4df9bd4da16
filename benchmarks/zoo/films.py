"""The measures of order in time against exact rates: ``python -m benchmarks.zoo.films``."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from benchmarks import films
from benchmarks.films import chain, chain_rate, hidden_rate, ring_matrix
from cidflow.analysis import entropy_production, entropy_rate
from cidflow.core.typing import Array

STEPS, SAMPLES = 10**6, 12


def drawn(states: int, rng: np.random.Generator, power: float, symmetric: bool = False) -> Array:
    weights = rng.random((states, states)) ** power + 0.01
    weights = weights + weights.T if symmetric else weights
    return weights / weights.sum(axis=1, keepdims=True)


CHAINS: dict[str, tuple[Callable[[np.random.Generator], Array], list[int] | None]] = {
    "Ring of 3, steps 0.5 and 0.25": (lambda _: ring_matrix(3, 0.5, 0.25), None),
    "Ring of 3, steps 0.6 and 0.1": (lambda _: ring_matrix(3, 0.6, 0.1), None),
    "Ring of 5, steps 0.9 and 0.002": (lambda _: ring_matrix(5, 0.9, 0.002), None),
    "Ring of 256, steps 0.6 and 0.15": (lambda _: ring_matrix(256, 0.6, 0.15), None),
    "Random chains of 6": (lambda rng: drawn(6, rng, 3), None),
    "Ring of 4, seen as 0 1 2 2": (lambda _: ring_matrix(4, 0.6, 0.1), [0, 1, 2, 2]),
    "Ring of 6, seen as 0 0 1 0 1 1": (lambda _: ring_matrix(6, 0.8, 0.05), [0, 0, 1, 0, 1, 1]),
    "Random chains of 8, seen as 4": (lambda rng: drawn(8, rng, 6), [0, 1, 2, 3] * 2),
    "Reversible chains of 6": (lambda rng: drawn(6, rng, 3, symmetric=True), None),
    "Ring of 3, seen as 0 1 1": (lambda _: ring_matrix(3, 0.5, 0.25), [0, 1, 1]),
}


def productions(rng: np.random.Generator) -> None:
    print("| Series | Exact | Context: mean, worst | Within two errors | Cross-parsing: mean |")
    print("|---|--:|--:|--:|--:|")
    for name, (make, seen_as) in CHAINS.items():
        rows = []
        for _ in range(SAMPLES):
            series = chain(matrix := make(rng), STEPS, rng)
            if seen_as:
                series, long = (
                    np.take(seen_as, s) for s in (series, chain(matrix, 4 * STEPS, rng))
                )
            exact = hidden_rate(matrix, np.array(seen_as), long) if seen_as else chain_rate(matrix)
            ours, crossed = (
                entropy_production(series, method=m) for m in ("context", "cross-parsing")
            )
            rows.append([exact * (exact > 1e-5), ours.rate, ours.error, crossed.rate])
        exact, rate, error, crossed = np.array(rows).T
        offs = [found / exact - 1 if exact.all() else found for found in (rate, crossed)]
        mean, worst, other = (
            f"{value:+.1%}" if exact.all() else f"{value:+.0e}"
            for value in (offs[0].mean(), max(offs[0], key=abs), offs[1].mean())
        )
        covered = f"{np.sum(abs(rate - exact) <= 2 * error)} of {SAMPLES}"
        print(
            f"| {name} | {exact.mean():.3g} | {mean}, {worst} | {covered} | {other} |", flush=True
        )


def lattices(rng: np.random.Generator) -> None:
    print("\n| Film | All that it dissipates | Site by site | In doubt |\n|---|--:|--:|---|")
    clocks = films.ring(3, 0.5, 0.25, (2000, 32, 32), rng), 32**2 * films.ring_rate(0.5, 0.25)
    cases = {
        "Rings of 3 on 32² sites": clocks,
        "Particles that hop on 256 sites, seldom": films.hopping((256,), 8000, 0.016, 0.006, rng),
        "The same, often": films.hopping((256,), 8000, 0.1, 0.04, rng),
        "The same, on 32² sites": films.hopping((32, 32), 2000, 0.1, 0.04, rng),
        "The same, undriven": films.hopping((32, 32), 2000, 0.07, 0.07, rng),
        "A pattern of 1,024 sites that moves as one": films.shaken(1024, 8000, rng),
    }
    for name, (film, exact) in cases.items():
        found = entropy_production(film)
        value, doubt = f"{found.rate:.3g} ± {found.error:.2g}", "no" if found.reliable else "yes"
        print(f"| {name} | {exact:.3g} | {value} | {doubt} |", flush=True)


def rates(rng: np.random.Generator) -> None:
    exact = -0.1 * math.log2(0.1) - 0.9 * math.log2(0.9)
    print("\n| Rule | At rest | Drifting by (7, −3) |\n|---|--:|--:|")
    for rule, (ndim, _) in films.RULES.items():
        sides = (1024, 1024) if ndim == 1 else (64, 256)
        found = [entropy_rate(films.automaton(rule, *sides, d, rng)) for d in ((0, 0), (7, -3))]
        print(f"| {rule} |", " | ".join(f"{f.rate / exact - 1:+.1%}" for f in found), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    productions(np.random.default_rng(9))
    lattices(np.random.default_rng(7))
    rates(np.random.default_rng(8))
