import re

import numpy as np
import pytest

from cidflow import InputError, sequences
from tests.references import fibonacci_word


def folded(length):
    word = [1]
    while len(word) < length:
        word = [*word, 1, *(1 - bit for bit in reversed(word))]
    return word[:length]


def contrary(length):
    text = "0"
    while len(text) < length:
        k = next(
            k for k in range(20, -1, -1) if k < len(text) and text[len(text) - k :] in text[:-1]
        )
        text += "10"[int(text[text.rfind(text[len(text) - k :], 0, -1) + k])]
    return list(map(int, text))


def spigot(length):
    """Machin's formula in whole numbers."""
    unit = 10 ** (length + 10)
    arctan = [
        sum((-1) ** k * (unit // x ** (2 * k + 1) // (2 * k + 1)) for k in range(length))
        for x in (5, 239)
    ]
    return list(map(int, str(16 * arctan[0] - 4 * arctan[1])[:length]))


def by_digits(rule):
    return lambda length: [int(rule(f"{n:b}")) for n in range(length)]


OBVIOUS = {
    "periodic": lambda length: [1 - n % 2 for n in range(length)],
    "fibonacci_word": lambda length: fibonacci_word(length).tolist(),
    "thue_morse": by_digits(lambda bits: bits.count("1") % 2),
    "rudin_shapiro": by_digits(lambda bits: len(re.findall("(?=11)", bits)) % 2),
    "baum_sweet": by_digits(lambda bits: "0" not in bits.lstrip("0").replace("00", "")),
    "dragon": folded,
    "ehrenfeucht_mycielski": contrary,
    "pi_digits": spigot,
}


@pytest.mark.parametrize("name", sequences.__all__)
def test_against_the_definition(name):
    expected, function = OBVIOUS[name](1500), getattr(sequences, name)
    for length in (*range(40), 762, 765, 1024, 1500):  # π has six nines from digit 762.
        assert function(length).tolist() == expected[:length]
        assert function(length).dtype == np.uint8
    with pytest.raises(InputError, match="length"):
        function(-1)
