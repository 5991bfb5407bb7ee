"""Three or more classes, against statsmodels and plain simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from tests.helpers import simulate


def three_classes():
    X, rng = simulate(0).X[:, :10], np.random.default_rng(0)
    scores = np.column_stack([2 * X[:, 1], 2 * X[:, 6], np.zeros(250)])
    return X, np.array(["a", "b", "c"])[np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)]


def test_an_offset_cancels_in_the_fit_as_it_does_in_predictions():
    X, y = three_classes()
    offset = 2 + X[:, 3]
    with pytest.warns(UserWarning, match="offset has no effect") as caught:
        problem = vj.glm(X, y, "multinomial", offset=offset)
    assert caught[0].filename == __file__
    shares = vj.fit(problem).predict(X, offset=offset).mean(axis=0)
    assert_allclose(shares, [np.mean(y == name) for name in "abc"], atol=0.01)
