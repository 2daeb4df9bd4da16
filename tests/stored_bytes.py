"""Digests of everything that the built-in models and measurements give a sweep to store.

Run as a module, it prints them as JSON, so that a test can compare separate processes.
"""

import dataclasses
import hashlib
import json
from types import SimpleNamespace

import numpy as np

from cidflow.measure.estimators import ESTIMATORS, estimate
from cidflow.measure.grading import Grading
from cidflow.measure.normalization import code_length
from cidflow.measure.temporal import rates
from cidflow.models.protocol import Dynamics
from cidflow.models.registry import MODELS
from cidflow.readers.thresholding import brightness

RUNS = {
    "clg": ({"size": 500}, 0.6),
    "manna": ({"size": 24}, 0.9),
    "ising": ({"size": 16}, 2.4),
    "bernoulli": ({"size": 20, "dimensions": 2}, 0.3),
    "clg-absorbing": ({"size": 200}, 0.3),
    "clg-active": ({"size": 200}, 0.7),
    "deterministic": ({"size": 200}, 0),
    "randorg": ({"size": 12}, 0.5),
    "abp": ({"size": 12, "dt": 0.1, "v0": 0.5, "nu_r": 0.1}, 0.5),
    "hard-disks": ({"size": 8}, 0.3),
    "potts": ({"size": 16, "q": 5}, 0.85),
    # Maths libraries disagree on under one angle in a thousand, so this run has many.
    "vicsek": ({"size": 64}, 0.4),
}


def digests():
    values = {
        **{kind: _run(kind, *settings) for kind, settings in RUNS.items()},
        **{name: _estimates(name) for name in ESTIMATORS},
        "code length": [[code_length(factors, 2**20) for factors in range(1, 50_000)]],
        "sectors": _sectors(),
        "film rates": _film_rates(),
        "luma": _luma(),
    }
    return {name: _digest(arrays) for name, arrays in values.items()}


def _digest(arrays):
    digest = hashlib.sha256()
    for array in arrays:
        array = np.asarray(array, np.float64)
        # The sign of a NaN differs between architectures and means nothing.
        digest.update(np.nan_to_num(array, nan=-1.0).astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def _integers(seed, bound, shape):
    """From the raw stream, because NumPy may change its distributions."""
    words = np.random.PCG64(seed).random_raw(int(np.prod(shape)))
    return (words % np.uint64(bound)).astype(np.int64).reshape(shape)


def _run(kind, parameters, value):
    """The fields, the observables and the checkpointed state at several times."""
    dynamics = Dynamics(MODELS[kind](**parameters))
    state = dynamics.start(value, 1)
    for time in (0, 1, 10):
        while not dynamics.advance(state, time, 2**20):
            pass
        snapshot = dynamics.snapshot(state)
        for named in (snapshot.arrays, snapshot.observables, state.arrays):
            yield from (named[name] for name in sorted(named))
        yield state.stream.astype("<u8").view("<u4")
        yield state.clock, state.moves


def _estimates(name):
    for seed in range(12):
        shape = [(48, 48), (1500,), (10, 11, 12)][seed % 3]
        lattice = np.minimum(_integers(seed, 4 + seed, shape), 1 + seed // 2)
        values = dataclasses.astuple(estimate(lattice, name))
        yield [value for value in values if value is not None]


def _sectors():
    """Each bin has two opposite directions, so the last bits alone decide its sector."""
    bins = 20_000
    sites, grading = np.tile(np.arange(bins), 2), Grading(sectors=360)
    vectors = _integers(0, 2**20, (bins, 2)) / 2**19 - 1
    yield grading.of_bins(np.concatenate([vectors, -vectors]), sites, bins)
    angles = 3 * vectors[:, 0]
    yield grading.of_bins(np.concatenate([angles, angles + np.pi]), sites, bins)


def _film_rates():
    for seed, shape in enumerate([(4000,), (3000,), (64, 12, 12), (80, 40)]):
        # Each site steps around a ring of three symbols, more often forwards than backwards.
        steps = np.array([1, 1, 1, 0, 0, 2])[_integers(seed, 6, shape)]
        labels, turned, alphabet = rates.encode_film(steps.cumsum(axis=0) % 3)
        yield dataclasses.astuple(rates.entropy_rate(labels, alphabet))
        for method in rates.METHODS:
            yield dataclasses.astuple(rates.entropy_production(labels, turned, alphabet, method))


def _luma():
    source = SimpleNamespace(options=SimpleNamespace(channel=None, as_is=False))
    yield brightness(source, _integers(0, 256, (400, 401, 3)).astype(np.uint8))[0]


if __name__ == "__main__":
    print(json.dumps(digests(), indent=4))
