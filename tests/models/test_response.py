"""Coding a real response, among far outliers and among ties."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow


def spoiled(y, size):
    return np.append(y[:-4], size * np.array([1, -1, 1, 1]))


@pytest.mark.parametrize("family", ["cauchy", "student_t"])
@pytest.mark.parametrize("traced", [False, True])
def test_far_outliers_leave_the_units_alone(family, traced, dtype):
    X, y, _ = simulate(0)
    y = spoiled(y, 1e12)[1:]

    def coded(y):
        return vj.glm(X[1:], y, family).y

    ours = jax.jit(coded)(y) if traced else coded(y)
    assert_allclose(ours, (y - np.median(y)) / stats.median_abs_deviation(y), 1e-5, 1e-6)


@pytest.mark.parametrize(("tied", "jitter"), [(150, 0), (150, 1e-9), (225, 0), (225, 1e-15)])
def test_ties_do_not_set_the_units(tied, jitter, dtype):
    """They may be exact, near, or off by rounding alone."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(250, 3)), 5 + rng.normal(size=250)
    y[:tied] = 5 + jitter * rng.normal(size=tied)
    assert_allclose(vj.glm(X, y, "cauchy").y, (y - 5) / np.mean(abs(y - 5)), atol=1e-5)


@slow
@pytest.mark.parametrize("size", [1e6, 1e17])
def test_far_outliers_leave_the_most_likely_fit(size, dtype):
    X, y, coef = simulate(0, "cauchy")
    y, real = spoiled(y, size), coef != 0
    fit = vj.fit(vj.glm(X, y, "cauchy"))
    best = optimize.minimize(
        lambda at: -stats.cauchy.logpdf(y, at[0] + X[:, real] @ at[2:], np.exp(at[1])).sum(),
        [0, 0, *coef[real]],
    ).x
    assert fit.converged
    assert_allclose(fit.params["coef"][real], best[2:], atol=0.1)
    assert_allclose(fit.params["scale"], np.exp(best[1]), rtol=0.25)


@slow
def test_far_outliers_do_not_hide_the_signals_of_wide_data(dtype):
    found = []
    for seed in range(30):
        X, y, coef = simulate(seed, "cauchy", "wide")
        fit = vj.fit(vj.glm(X, spoiled(y, 1e17), "cauchy"))
        found.append(np.array_equal(fit.params["coef"] != 0, coef != 0))
    assert np.mean(found) >= 0.85
