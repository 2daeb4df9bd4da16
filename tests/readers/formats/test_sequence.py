"""Sequences of characters, and FASTA."""

import pytest

from cidflow import InputError


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("abcab\n", "abcab"),
        ("\ufeff01101\r\n\r\n", "01101"),
        ("ACGT\nTTGA\nCA\n", "ACGTTTGACA"),
        (">gene 1\nACG\nTTG\n", "ACGTTG"),
        ("01101001\n10010110\n011\n", "0110100110010110011"),
        ("a b a b\n", "abab"),
        ("1\n-1\n10\n", [1, -1, 10]),
        ("1, 22, 1\n", [1, 22, 1]),
        (f"{2**70} {2**70 + 1}", [2**70, 2**70 + 1]),
    ],
)
def test_sequences(grids, text, content, expected):
    assert [grid.tolist() for grid in grids(text(content))] == [list(expected)]


def test_lines_of_equal_length_are_ambiguous(grids, text):
    path = text("#..#\n.##.\n")
    with pytest.raises(InputError, match="--format matrix or --format sequence"):
        grids(path)
    assert grids(path, format="matrix")[0].shape == (2, 4)
    assert grids(path, format="sequence")[0].shape == (8,)
