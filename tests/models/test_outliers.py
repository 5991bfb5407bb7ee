"""Rows with heavy tails, against the same model written with SciPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, stats

import vista_jax as vj
from vista_jax.models import stepwise
from vista_jax.models.outliers import BEND, DEGREES, Outlying, Spread


def simulate(dtype):
    """Returns columns, whole and clipped values, and rows. Column 2 alone matters."""
    rng = np.random.default_rng(0)
    X = stats.zscore(rng.normal(size=(200, 8)))
    y = 1 + 2 * X[:, 2] + rng.standard_cauchy(200) / 2
    clipped, weights = np.clip(y, -3, 3), np.arange(200) % 3
    return X, y, clipped.astype(dtype), Outlying((y - clipped).astype(dtype), weights.astype(dtype))


def log_likelihoods(rows, residual, variance):
    return rows.weights * stats.t.logpdf(residual, DEGREES, scale=np.sqrt(variance))


def most_likely(rows, residual, start):
    """Returns the variance and the arguments of `residual`."""
    return optimize.minimize(
        lambda at: -log_likelihoods(rows, residual(*at[1:]), at[0]).sum(),
        [1, *start],
        bounds=[(0.01, 10), *[(-5, 5)] * len(start)],
        tol=1e-12,
    ).x


def test_the_misfit_and_slopes_are_those_of_the_whole_response(dtype):
    X, y, clipped, rows = simulate(dtype)
    gaps = []
    for predictor, noise in (2 * X[:, 2], Spread(0.7)), (X[:, 0], Spread(3.0)):
        residual = (clipped - predictor).astype(dtype)
        below, here, above = (
            log_likelihoods(rows, y - predictor - step, *noise) for step in (-1e-5, 0, 1e-5)
        )
        assert_allclose(rows.slopes(residual, noise), (above - below) / 2e-5, atol=1e-4)
        gaps.append(rows.misfit(residual, noise) + 2 * here.sum())
    assert_allclose(*gaps, atol=1e-2 if dtype == np.float32 else 1e-9)


def test_updates_reach_the_most_likely_scale(dtype):
    X, y, clipped, rows = simulate(dtype)
    predictor = 1 + 2 * X[:, 2]
    residual = (clipped - predictor).astype(dtype)
    noise = jax.lax.fori_loop(
        0, 50, lambda _, old: rows.updated(residual, old), rows.first_noise(dtype.type(100))
    )
    assert_allclose(noise, most_likely(rows, lambda: y - predictor, []), rtol=1e-4)


def test_refits_reach_the_fit_that_clipping_misses(dtype, monkeypatch):
    monkeypatch.setattr(stepwise, "_REFITS", 40)
    X, y, clipped, rows = simulate(dtype)
    design, weights, price = vj.glm(X, y).design, BEND * rows.weights, np.full(8, 20, dtype)
    select = jax.jit(stepwise.forward_selection, static_argnums=(5, 6))
    line = select(design, clipped, weights, price, rows.weights.sum(), True, 2, rows)
    best = most_likely(rows, lambda a, b: y - a - b * X[:, 2], [0, 1])[1:]
    assert np.flatnonzero(line.coef).tolist() == [2]
    assert_allclose([line.intercept, line.coef[2]], best, atol=1e-4)
    assert abs(np.polyfit(X[:, 2], clipped, 1, w=np.sqrt(weights))[0] - best[1]) > 0.3
