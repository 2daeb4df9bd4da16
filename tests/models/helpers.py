"""Functions that the tests of several models share."""

import numpy as np

from tests.helpers import advance


def assert_same_means(ours, theirs):
    ours, theirs = np.array(ours, float), np.array(theirs, float)
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours))
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4 * error).all()


def centres(model, state, until):
    snapshot = advance(model, state, until)
    return snapshot.arrays["positions"][: snapshot.arrays["grid"].sum()]


def nearest_image(vectors, side):
    return vectors - side * np.round(vectors / side)
