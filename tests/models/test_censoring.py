"""Log counts whose zeros are bounds, against the same model written with SciPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, stats

import vista_jax as vj
from vista_jax.models import stepwise
from vista_jax.models.censoring import Censored, Noise

PRIOR_EXCESS, PRIOR_ROWS = 0.25, 50


def simulate(dtype):
    """Returns columns, values, and rows. Column 2 alone matters, and a third of rows are lost."""
    rng = np.random.default_rng(0)
    X, precision = rng.normal(size=(200, 8)), rng.uniform(0.5, 2, 200)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 1 + 2 * X[:, 2] + rng.normal(size=200) / np.sqrt(precision)
    zero, weights = (y < 0) | (rng.random(200) < 1 / 3), np.arange(200) % 3
    rows = Censored(zero, weights.astype(dtype), precision.astype(dtype), PRIOR_EXCESS)
    return X, np.where(zero, np.log(0.5), y).astype(dtype), rows


def log_likelihoods(rows, y, predictor, variance, excess):
    latent = stats.norm(predictor, np.sqrt(variance / rows.precision.astype(float)))
    below = excess + (1 - excess) * latent.cdf(np.log([0.5, 1.5]).mean())
    return rows.weights * np.log(np.where(rows.zero, below, (1 - excess) * latent.pdf(y)))


def most_probable(rows, y, predictor, start):
    """Returns the variance, the share of excess zeros and the arguments of `predictor`."""

    def loss(at):
        prior = PRIOR_ROWS * (PRIOR_EXCESS * np.log(at[1]) + (1 - PRIOR_EXCESS) * np.log1p(-at[1]))
        return -log_likelihoods(rows, y, predictor(*at[2:]), *at[:2]).sum() - prior

    bounds = [(0.1, 10), (0.01, 0.99), *[(-5, 5)] * len(start)]
    return optimize.minimize(loss, [1, 0.5, *start], bounds=bounds, tol=1e-12).x


def test_the_misfit_and_slopes_are_those_of_the_likelihood(dtype):
    X, y, rows = simulate(dtype)
    points = [(2 * X[:, 2], Noise(0.7, 0.3)), (X[:, 0], Noise(3.0, 0.1))]
    gaps = []
    for predictor, noise in points:
        residual = (y - predictor).astype(dtype)
        below, here, above = (
            log_likelihoods(rows, y, predictor + step, *noise) for step in (-1e-5, 0, 1e-5)
        )
        assert_allclose(rows.slopes(residual, noise), (above - below) / 2e-5, atol=1e-4)
        gaps.append(rows.misfit(residual, noise) + 2 * here.sum())
    assert_allclose(*gaps, atol=1e-2 if dtype == np.float32 else 1e-9)


def test_updates_reach_the_most_probable_noise(dtype):
    X, y, rows = simulate(dtype)
    predictor = 1 + 2 * X[:, 2]
    residual = (y - predictor).astype(dtype)
    noise = jax.lax.fori_loop(
        0, 50, lambda _, old: rows.updated(residual, old), rows.first_noise(dtype.type(100))
    )
    assert_allclose(noise, most_probable(rows, y, lambda: predictor, []), rtol=1e-4)


def test_refits_reach_the_fit_that_least_squares_misses(dtype, monkeypatch):
    monkeypatch.setattr(stepwise, "_REFITS", 40)
    X, y, rows = simulate(dtype)
    design = vj.glm(X, y).design
    weights = (rows.weights * rows.precision * np.where(rows.zero, 0.3, 1)).astype(dtype)
    select = jax.jit(stepwise.forward_selection, static_argnums=(5, 6))
    line = select(design, y, weights, np.full(8, 20, dtype), rows.weights.sum(), True, 2, rows)
    best = most_probable(rows, y, lambda a, b: a + b * X[:, 2], [0, 1])[2:]
    assert np.flatnonzero(line.coef).tolist() == [2]
    assert_allclose([line.intercept, line.coef[2]], best, atol=1e-4)
    assert abs(np.polyfit(X[:, 2], y, 1, w=np.sqrt(weights))[0] - best[1]) > 0.3
