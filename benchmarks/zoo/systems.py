"""The zoo: each system, the range that is swept, and the truth.

A third of them is held out: nobody looks at those while the rules of the analysis are chosen.
"""

import math
from dataclasses import dataclass

import cidflow
from benchmarks.zoo import dynamic, sampled
from cidflow.models import Clg, Ising, Manna, Model, Potts

POINTS, SEEDS = 61, 6
CONTINUOUS, JUMP = "continuous", "discontinuous"
"""The order of CID's singularity."""


@dataclass(frozen=True)
class System:
    model: Model
    span: tuple[float, float]
    truth: dict[float, str]
    time: float = 0
    held_out: bool = False

    def sweep(self, label: str) -> cidflow.Sweep:
        values = {self.model.control: {"start": self.span[0], "stop": self.span[1], "num": POINTS}}
        given = {"time": [self.time], "seed": SEEDS, "estimators": ["context"]}
        return cidflow.Sweep({label: self.model}, **given, **values)


def potts_point(q: int) -> float:
    return 1 / math.log(1 + math.sqrt(q))


def mean_field_point(q: int) -> float:
    return (q - 2) / (2 * (q - 1) * math.log(q - 1))


ISING_POINT, SITE_DP_POINT, MANNA_POINT = 2 * potts_point(2), 0.705485, 0.6833
_DP = dynamic.DirectedPercolation

ZOO = {
    "ising": System(Ising(size=256), (1.6, 3.1), {ISING_POINT: CONTINUOUS}),
    "potts-3": System(Potts(q=3), (0.78, 1.25), {potts_point(3): CONTINUOUS}, 200),
    "potts-4": System(Potts(q=4), (0.72, 1.08), {potts_point(4): CONTINUOUS}, 300, held_out=True),
    "site-dp": System(_DP(), (0.6, 0.85), {SITE_DP_POINT: CONTINUOUS}, 1500),
    "bond-dp": System(_DP(bonds=True), (0.5, 0.77), {0.644700: CONTINUOUS}, 1500, held_out=True),
    "lattice-gas": System(Clg(size=16384), (0.22, 0.8), {0.5: CONTINUOUS}, 1000),
    "manna": System(Manna(size=128), (0.5, 0.85), {MANNA_POINT: CONTINUOUS}, 500),
    "traffic": System(dynamic.Traffic(), (0.2, 0.85), {0.5: CONTINUOUS}, 600, held_out=True),
    "curie-weiss": System(sampled.CurieWeiss(), (0.45, 1.4), {1: CONTINUOUS}),
    "tasep": System(sampled.OpenTasep(), (0.08, 0.48), {0.3: CONTINUOUS}),
    "random-graph": System(sampled.Core(), (0.5, 1.9), {1: CONTINUOUS}, held_out=True),
    "percolation": System(sampled.Percolation(), (0.45, 0.76), {0.592746: CONTINUOUS}),
    "potts-8": System(Potts(q=8), (0.58, 0.93), {potts_point(8): JUMP}, 400),
    "potts-12": System(Potts(q=12), (0.5, 0.82), {potts_point(12): JUMP}, 400, held_out=True),
    "mean-field-3": System(sampled.MeanFieldPotts(), (0.22, 0.46), {mean_field_point(3): JUMP}),
    "mean-field-6": System(sampled.MeanFieldPotts(q=6), (0.16, 0.33), {mean_field_point(6): JUMP}),
    "mean-field-4": System(
        sampled.MeanFieldPotts(q=4), (0.17, 0.4), {mean_field_point(4): JUMP}, held_out=True
    ),
    "4-core": System(sampled.Core(k=4), (4.2, 6.6), {5.149402: JUMP}, held_out=True),
    "3-core": System(sampled.Core(k=3), (2.6, 4.4), {3.350919: JUMP}, held_out=True),
    "two-magnets": System(sampled.TwoMagnets(), (0.5, 2.05), {1: CONTINUOUS, 1.6: CONTINUOUS}),
    "magnet-and-potts": System(
        sampled.MagnetAndPotts(),
        (0.42, 1.3),
        {2 * mean_field_point(3): JUMP, 1: CONTINUOUS},
        held_out=True,
    ),
    "ising-chain": System(sampled.PottsChain(), (0.05, 1.5), {}),
    "potts-chain": System(sampled.PottsChain(q=12), (0.05, 0.9), {}, held_out=True),
    "ising-in-field": System(dynamic.IsingInField(), (1.7, 3.5), {}, 150),
    "curie-weiss-in-field": System(sampled.CurieWeiss(field=0.03), (0.5, 1.6), {}),
    "dp-with-source": System(_DP(source=0.003), (0.5, 0.85), {}, 300, held_out=True),
    "schottky": System(sampled.Schottky(), (0.05, 0.5), {}),
    "tanh": System(sampled.Tanh(), (-0.7, 0.6), {}),
    "hill": System(sampled.Hill(), (0.2, 2.0), {}, held_out=True),
    "resonance": System(sampled.Resonance(), (-0.9, 1.1), {}),
    "helix-coil": System(sampled.HelixCoil(), (0.3, 1.9), {}, held_out=True),
}
