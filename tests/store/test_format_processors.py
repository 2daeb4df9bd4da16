"""What a sweep stores is the same, bit for bit, whichever instructions the processor has."""

import json
import subprocess
import sys

import pytest

from cidflow.measure.estimators import ESTIMATORS
from cidflow.models.registry import MODELS
from tests import stored_bytes
from tests.baseline_processor import library_settings

# The compressors are left out, because their output may change with their libraries' versions.
PINNED = {
    "clg": "595a404037c212ea",
    "manna": "b7d3422074c439c4",
    "ising": "fea416b29e9a0cdb",
    "bernoulli": "da2a799ca641bcb5",
    "clg-absorbing": "26b01288b3cc1c50",
    "clg-active": "9611f8d2748992ba",
    "deterministic": "e819a493d0d5cd9f",
    "randorg": "00c89a9f0e96d7cd",
    "abp": "0ed8e796ecaf5cac",
    "hard-disks": "90aedbc2f946284b",
    "potts": "a9f9b2773952c53e",
    "vicsek": "2899b1beded847e8",
    "lz77": "52a1545b4d9324b7",
    "context": "4c92cab31751c413",
    "entropy": "c87e4e7163de0192",
    "lz76": "d93a2beffdf47bd6",
    "lz78": "60a262e6f37666f1",
    "block": "3c811ee1504ac5de",
    "code length": "f5cf71d69b09071b",
    "sectors": "39935716a3dc62a6",
    "film rates": "f3531942042262bf",
    "luma": "4d929401b9a5ffed",
}


@pytest.fixture(scope="module")
def digests():
    return stored_bytes.digests()


def test_every_model_and_estimator_is_compared(digests):
    assert {*MODELS, *ESTIMATORS} <= {name.partition(" ")[0] for name in digests}


def test_the_bytes_never_change(digests):
    assert {name: digests[name] for name in PINNED} == PINNED


def test_the_baseline_settings_turn_off_numpys_dispatch():
    script = "import numpy; print(numpy.show_config('dicts')['SIMD Extensions'].get('found', []))"
    command = [sys.executable, "-m", "tests.baseline_processor", sys.executable, "-c", script]
    assert subprocess.check_output(command, text=True).strip() == "[]"


def test_the_bytes_are_the_same_without_the_optional_instructions(digests, monkeypatch):
    """Numba's target is left to ``make test-baseline``, as it must compile every kernel again."""
    for name, value in library_settings().items():
        monkeypatch.setenv(name, value)
    output = subprocess.check_output([sys.executable, "-m", "tests.stored_bytes"], timeout=280)
    assert json.loads(output) == digests
