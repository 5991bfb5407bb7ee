"""Forward selection under least squares."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow_in_float64
from vista_jax.models.stepwise import forward_selection

PRICE = 12.0
select = jax.jit(forward_selection, static_argnames=("intercept", "width"))


def stepwise(X, y, intercept, width=1):
    """Refits every candidate at each of 12 steps, and returns the step of least extended BIC."""

    def refit(chosen):
        chosen = list(chosen)
        block = np.column_stack([np.full(len(y), float(intercept)), X[:, chosen]])
        values, coef = np.linalg.lstsq(block, y)[0], np.zeros(X.shape[1])
        coef[chosen], spread = values[1:], np.sqrt(np.mean((y - block @ values) ** 2))
        paid = PRICE * len(chosen) * len(y) / (len(y) - len(chosen))
        return 2 * len(y) * np.log(spread) + paid, (coef, values[0], spread)

    beam, leaders = [frozenset()], [frozenset()]
    for _ in range(12):
        larger = {kept | {j} for kept in beam for j in range(X.shape[1]) if j not in kept}
        beam = sorted(larger, key=lambda chosen: refit(chosen)[0])[:width]
        leaders.append(beam[0])
    return min(map(refit, leaders), key=lambda step: step[0])[1]


@pytest.mark.parametrize(
    ("intercept", "form"), [(True, np.asarray), (False, scipy.sparse.csr_array)]
)
@pytest.mark.parametrize("design", ["correlated", "null"])
def test_it_is_stepwise_least_squares_on_the_repeated_rows(design, intercept, form, dtype):
    X, y, _ = simulate(1, design=design)
    X[:, -1], weights = 0, np.arange(250) % 3
    matrix = vj.glm(form(X), y, intercept=intercept).design
    columns = matrix.on_host(np.arange(50)).T.astype(float)
    y, price = (y + 1).astype(dtype), np.full(50, PRICE, dtype)
    line = select(matrix, y, weights.astype(dtype), price, dtype.type(weights.sum()), intercept)
    wanted = stepwise(np.repeat(columns, weights, axis=0), np.repeat(y, weights), intercept)
    for ours, theirs in zip(line, wanted, strict=True):
        assert_allclose(ours, theirs, atol=1e-3 if dtype == np.float32 else 1e-9)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@slow_in_float64
def test_a_beam_keeps_the_best_distinct_supports_of_each_size(form, dtype):
    price, ones, differs = np.full(120, PRICE, dtype), np.ones(40, dtype), []
    for seed in range(0, 16, 2):
        X, y, _ = simulate(seed, design="wide")
        matrix, y = vj.glm(form(X[:40, :120]), y[:40]).design, y[:40].astype(dtype)
        columns = matrix.on_host(np.arange(120)).T.astype(float)
        line = select(matrix, y, ones, price, dtype.type(40), True, 4)
        for ours, theirs in zip(line, stepwise(columns, y, True, 4), strict=True):
            assert_allclose(ours, theirs, atol=1e-3 if dtype == np.float32 else 1e-9)
        differs.append(np.any((stepwise(columns, y, True)[0] != 0) != (line.coef != 0)))
    assert any(differs)


@pytest.mark.parametrize("width", [1, 32])
@pytest.mark.parametrize("count", [3, 50])
def test_an_exact_fit_takes_one_of_two_duplicates_and_nothing_else(count, width, dtype):
    X = simulate(0).X[:, [0, *range(count - 1)]]
    matrix = vj.glm(X, X[:, 0]).design
    y, ones = 2 * np.asarray(matrix.columns[0]), np.ones(250, dtype)
    line = select(matrix, y, ones, np.full(count, PRICE, dtype), dtype.type(250), True, width)
    assert np.count_nonzero(line.coef) == 1
    assert_allclose(line.coef[:2].sum(), 2, rtol=1e-5)
