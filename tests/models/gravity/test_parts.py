import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vista_jax as vj
from vista_jax.inference.held_out import row_losses
from vista_jax.models.gravity.lag import Windows, filter_derivative
from vista_jax.models.gravity.priors import cross_entropy
from vista_jax.models.sites import unflatten

ADJACENCY = np.zeros((6, 6))  # A triangle, a pair and an island.
ADJACENCY[[0, 0, 1, 3], [1, 2, 2, 4]] = 1
ADJACENCY += ADJACENCY.T
PRIORS = {
    "AR1": (lambda: vj.AR1(1.3, 0.7, 6), 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))),
    "CAR": (
        lambda: vj.CAR(1.3, 0.7, vj.Graph.from_adjacency(ADJACENCY)),
        np.linalg.inv(np.eye(6) - 0.7 * ADJACENCY / 2),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_match_dense_normals(name, dtype, tolerance):
    (make, unit), rng = PRIORS[name], np.random.default_rng(0)
    mean, sd = rng.normal(size=6), rng.uniform(0.2, 1, 6)

    @jax.jit
    def measure(prior):
        cross = cross_entropy(prior.structure, prior.correlation, (mean, sd), (0.4, 0.3))
        draws = prior.sample(jax.random.key(0), (40_000,))
        return (
            prior.log_prob(mean),
            prior.structure.variance_of_sum(prior.correlation),
            cross,
            draws,
        )

    log_prob, of_sum, cross, draws = measure(make())
    assert_allclose(
        log_prob, stats.multivariate_normal(cov=1.69 * unit).logpdf(mean), rtol=tolerance
    )
    assert_allclose(of_sum, unit.sum(), rtol=tolerance)
    assert_allclose(np.cov(draws.T), 1.69 * unit, atol=0.07)

    def dense_kl(log_variance):
        precision = np.linalg.inv(np.exp(log_variance) * unit)
        log_ratio = np.linalg.slogdet(precision * sd**2)[1]
        return (np.trace(precision * sd**2) + mean @ precision @ mean - 6 - log_ratio) / 2

    expected = stats.norm(0.4, 0.3).expect(dense_kl, lb=-3, ub=4)
    assert_allclose(
        cross - stats.norm(mean, sd).entropy().sum(), expected, rtol=max(tolerance, 1e-7)
    )


def test_filter_matches_a_plain_loop(dtype, tolerance):
    daily, start, end = np.random.default_rng(0).normal(size=(60, 3)), [20, 31, 50], [30, 49, 50]
    filtered = jax.jit(vj.lag_filter)(daily, np.array(start), np.array(end), 7.5, 2.0)
    for row, first, last in zip(filtered, start, end, strict=True):
        gaps = [max(first - 7.5 - day, day - (last - 7.5), 0) for day in range(60)]
        weights = [np.exp(-(gap**2) / 8) for gap in gaps]
        assert_allclose(row, np.average(daily, axis=0, weights=weights), atol=tolerance)


def test_windows_give_the_plain_filter_and_its_derivatives():
    daily, start = np.random.default_rng(0).normal(size=(400, 2)), np.arange(30, 380, 14)
    windows, lag = jax.device_put(Windows.cut(daily, start, start + 13, 10)), jnp.array([4.3, 1.5])
    assert len(windows.daily) > 3
    fast, plain = (
        jax.jit(lambda at, f=f: (f(at), jax.hessian(lambda x: jnp.sum(jnp.sin(f(x))))(at)))(lag)
        for f in (
            lambda at: filter_derivative(0, at, windows),
            lambda at: vj.lag_filter(daily, start, start + 13, *at),
        )
    )
    for ours, theirs in zip(fast, plain, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("zero_inflation", [True, False])
def test_likelihood_matches_numpyro(zero_inflation):
    tables, _ = vj.simulate_gravity(
        jax.random.key(0),
        periods=5,
        origins=3,
        destinations=4,
        indicators=3,
        intercept=0,
        dispersion=5,
    )
    problem = vj.gravity(**tables, zero_inflation=zero_inflation)
    point = problem.start + 0.1 * np.random.default_rng(0).normal(size=problem.start.size)

    @jax.jit
    def both(point):
        p, periods = problem.readout.constrain(problem.readout.affine(point)), tables["periods"]
        rate = (
            p["intercept"]
            + p["period_effect"][:, None, None]
            + p["origin_effect"][:, None]
            + p["destination_effect"]
        )
        for side, (table, size) in enumerate(zip(tables["covariates"], (3, 4), strict=True)):
            series = sum(table[f"x{j}"] * p["coef"][3 * side + j] for j in range(3)).reshape(
                -1, size
            )
            level = vj.lag_filter(
                series, periods["start"], periods["end"], p["lag_shift"], p["lag_width"]
            )
            rate += jnp.expand_dims(level, 2 - side)
        days = (periods["end"] - periods["start"] + 1)[:, None, None]
        counts = dist.ZeroInflatedNegativeBinomial2(
            days * jnp.exp(rate), days / p["dispersion"], gate=p.get("zero_prob", 0.0)
        )
        expected = -counts.log_prob(tables["flows"]["count"].reshape(5, 3, 4))
        total = problem.prediction_loss(unflatten(problem.sites, point))
        return total, row_losses(problem, point), expected.ravel()

    total, rows, expected = both(point)
    assert_allclose(total, expected.sum(), rtol=1e-5)
    assert_allclose(rows, expected, rtol=1e-4, atol=1e-5)
