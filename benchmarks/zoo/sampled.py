"""Systems whose equilibrium can be drawn directly."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import ndimage, optimize, sparse, special

from cidflow.models import CustomModel

Rng = np.random.Generator


class Sampled(CustomModel):
    size: int = 65536

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @abstractmethod
    def draw(self, value: float, rng: Rng) -> Any: ...

    def start(self, value: float, rng: Rng) -> dict[str, Any]:
        return {"grid": self.draw(value, rng)}

    def cycle(self, state: dict[str, Any], rng: Rng) -> bool:
        return True

    def observe(self, state: dict[str, Any]) -> dict[str, Any]:
        return state

    def coins(self, chance: float, rng: Rng) -> Any:
        return rng.random(self.size) < chance


def magnetization(temperature: float, field: float = 0.0) -> float:
    """Of the Curie–Weiss magnet, whose transition is at T = 1."""
    if not field and temperature >= 1:
        return 0.0
    return optimize.brentq(lambda m: np.tanh((m + field) / temperature) - m, 1e-9, 1)


def potts_shares(temperature: float, q: int) -> Any:
    """Of the mean-field Potts model, which jumps at T = (q − 2) / (2 (q − 1) ln(q − 1))."""
    first = np.linspace(1 / q, 1, 200_001)[:-1]
    rest = (1 - first) / (q - 1)
    entropy = special.entr(first) + (q - 1) * special.entr(rest)
    best = np.argmin(-(first**2 + (q - 1) * rest**2) / 2 - temperature * entropy)
    return [first[best], *[rest[best]] * (q - 1)]


class CurieWeiss(Sampled):
    control = "temperature"
    field: float = 0.0

    def draw(self, temperature: float, rng: Rng) -> Any:
        return self.coins((1 + magnetization(temperature, self.field)) / 2, rng)


class MeanFieldPotts(Sampled):
    control = "temperature"
    q: int = 3

    def draw(self, temperature: float, rng: Rng) -> Any:
        return rng.choice(self.q, self.size, p=potts_shares(temperature, self.q))


class TwoMagnets(Sampled):
    """Each site has a spin of two Curie–Weiss magnets, with the couplings 1 and 1.6."""

    control = "temperature"

    def draw(self, temperature: float, rng: Rng) -> Any:
        one, two = (self.coins((1 + magnetization(temperature / j)) / 2, rng) for j in (1, 1.6))
        return one + 2 * two


class MagnetAndPotts(Sampled):
    """A Curie–Weiss spin, and a mean-field Potts spin of three states with the coupling 2."""

    control = "temperature"

    def draw(self, temperature: float, rng: Rng) -> Any:
        potts = rng.choice(3, self.size, p=potts_shares(temperature / 2, 3))
        return 2 * potts + self.coins((1 + magnetization(temperature)) / 2, rng)


class OpenTasep(Sampled):
    """The bulk, with an exit rate of 0.3. The density jumps, and the entropy has only a kink."""

    control = "entry"

    def draw(self, entry: float, rng: Rng) -> Any:
        return self.coins(entry if entry < 0.3 else 0.7, rng)


class Core(Sampled):
    """Which nodes of a random graph lie in its largest `k`-core; for k = 1, its largest cluster."""

    control = "degree"
    k: int = 1

    def draw(self, degree: float, rng: Rng) -> Any:
        ends = rng.integers(self.size, size=(2, round(degree * self.size / 2)))
        if self.k == 1:
            graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (self.size,) * 2)
            labels = sparse.csgraph.connected_components(graph, directed=False)[1]
            return labels == np.bincount(labels).argmax()
        while True:
            kept = np.bincount(ends.ravel(), minlength=self.size) >= self.k
            if (inner := kept[ends].all(axis=0)).all():
                return kept
            ends = ends[:, inner]


class Percolation(Sampled):
    """The largest cluster of occupied sites on the square lattice."""

    control = "p"
    size: int = 256

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def draw(self, p: float, rng: Rng) -> Any:
        labels = ndimage.label(rng.random(self.shape) < p)[0]
        return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


class PottsChain(Sampled):
    """For q = 2, the Ising chain at half the temperature."""

    control = "temperature"
    q: int = 2

    def draw(self, temperature: float, rng: Rng) -> Any:
        walls = self.coins((self.q - 1) / (self.q - 1 + np.exp(1 / temperature)), rng)
        return np.cumsum(walls * rng.integers(1, self.q, self.size)) % self.q


class Schottky(Sampled):
    """Independent sites, each with one ground state and `states` excited ones."""

    control = "temperature"
    states: int = 200

    def draw(self, temperature: float, rng: Rng) -> Any:
        excited = self.coins(special.expit(np.log(self.states) - 1 / temperature), rng)
        return excited * rng.integers(1, self.states + 1, self.size)


class Hill(Sampled):
    """Cooperative binding, up to half filling."""

    control = "pressure"

    def draw(self, pressure: float, rng: Rng) -> Any:
        return self.coins(0.05 + 0.45 / (1 + pressure**-8), rng)


class Tanh(Sampled):
    control = "bias"

    def draw(self, bias: float, rng: Rng) -> Any:
        return self.coins(0.25 + 0.2 * np.tanh(bias / 0.12), rng)


class Resonance(Sampled):
    """A Gaussian line on a slope."""

    control = "frequency"

    def draw(self, frequency: float, rng: Rng) -> Any:
        return self.coins(0.1 + 0.05 * frequency + 0.15 * np.exp(-((frequency / 0.2) ** 2)), rng)


class HelixCoil(Sampled):
    """Zimm and Bragg's chain, with a nucleation weight of 0.01."""

    control = "growth"

    def draw(self, growth: float, rng: Rng) -> Any:
        largest = (1 + growth + np.sqrt((1 - growth) ** 2 + 0.04 * growth)) / 2
        lengths = rng.geometric(1 - np.array([1, growth]) / largest, (self.size // 8, 2))
        return np.repeat(np.arange(lengths.size) % 2, lengths.ravel())[-self.size :]
