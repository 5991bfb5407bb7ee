"""MAP's intervals of a noise parameter allow for the freedom that the coefficients use up."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow, support


def chi_squared_ends(columns, y):
    squares, freedom = np.linalg.lstsq(columns, y)[1], len(y) - columns.shape[1]
    return np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], freedom))


def selected_columns(X, fit):
    return np.column_stack([X[:, support(fit)], np.ones(len(X))])


def test_a_normal_scale_has_the_chi_squared_interval_and_keeps_its_estimate(dtype):
    for seed in range(3):
        X, y, _ = simulate(seed)
        fit = vj.fit(vj.glm(X, y), method="map")
        ends, exact = (
            np.array(fit.interval()["scale"]),
            chi_squared_ends(selected_columns(X, fit), y),
        )
        assert ends.dtype == dtype
        assert_allclose(ends, exact, atol=0.05 * np.ptp(exact), rtol=0)
        assert_allclose(fit.params["scale"], np.std(y - fit.predict(X)), rtol=1e-3)


def test_draws_of_the_scale_follow_its_interval():
    fit = vj.fit(vj.glm(*simulate(0)[:2]), method="map")
    draws = fit.sample(jax.random.key(0), 20_000)["scale"]
    assert_allclose(np.quantile(draws, [0.025, 0.975]), fit.interval()["scale"], rtol=0.004)


def test_the_shifted_interval_survives_saving(tmp_path):
    fit = vj.fit(vj.glm(*simulate(0)[:2]), method="map")
    vj.save(tmp_path / "fit", fit)
    assert_allclose(vj.load(tmp_path / "fit").interval()["scale"], fit.interval()["scale"])


def sampled_ends(columns, y, fit, log_density, name):
    """Weights draws from a wide Student's t about the fit by the posterior, with flat priors."""
    params, rng = fit.params, np.random.default_rng(0)
    centre = np.r_[
        params["coef"][np.array(support(fit))], params["intercept"], np.log(params[name])
    ]
    draws = fit.sample(jax.random.key(0), 2000)
    spread = np.column_stack(
        [draws["coef"][:, support(fit)], draws["intercept"], np.log(draws[name])]
    )
    proposal = stats.multivariate_t(centre, 1.3 * np.cov(spread.T), df=8, seed=rng)
    points = proposal.rvs(40_000)
    values = np.exp(points[:, -1:])
    logs = log_density(y, points[:, :-1] @ columns.T, values).sum(axis=1) - proposal.logpdf(points)
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / np.sum(weights**2) > 5000
    return np.quantile(values[:, 0], [0.025, 0.975], weights=weights, method="inverted_cdf")


def negative_binomial(y, predictor, dispersion):
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(predictor)))


@slow
@pytest.mark.parametrize(
    ("family", "name", "log_density"),
    [
        ("cauchy", "scale", stats.cauchy.logpdf),
        ("negative_binomial", "dispersion", negative_binomial),
    ],
)
def test_other_families_match_their_sampled_posterior(family, name, log_density, dtype):
    for seed in range(3):
        X, y, _ = simulate(seed, family)
        fit = vj.fit(vj.glm(X, y, family), method="map")
        exact = sampled_ends(selected_columns(X, fit), y, fit, log_density, name)
        assert_allclose(fit.interval()[name], exact, atol=0.05 * np.ptp(exact), rtol=0)


@slow
def test_a_dispersion_that_the_data_cannot_tell_from_zero_stays_inside_its_interval(dtype):
    for seed in range(3):
        X, y, _ = simulate(seed, "poisson")
        fit = vj.fit(vj.glm(X, y, "negative_binomial"), method="map")
        low, high = fit.interval()["dispersion"]
        assert low < fit.params["dispersion"] < high


def random_intercepts(X, members, y):
    coef = numpyro.sample("coef", dist.Normal().expand([X.shape[1]]))
    intercept = numpyro.sample("intercept", dist.Normal(0, 100))
    # Under a vague prior the spread has no joint mode.
    spread, scale = (numpyro.sample(name, dist.LogNormal(0, 0.2)) for name in ("spread", "scale"))
    effect = numpyro.sample("effect", dist.Normal(0, spread).expand([members.shape[1]]))
    numpyro.sample("y", dist.Normal(intercept + X @ coef + members @ effect, scale), obs=y)


def marginal_mode(columns, members, y):
    """The log spread and log scale, with all the rest integrated out exactly, as in REML."""

    def deviance(logs):
        spread, scale = np.exp(logs)
        covariance = spread**2 * members @ members.T + scale**2 * np.eye(len(y))
        root = np.linalg.cholesky(covariance)
        white, response = np.linalg.solve(root, columns), np.linalg.solve(root, y)
        volumes = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(white.T @ white)[1]
        return volumes + np.linalg.lstsq(white, response)[1][0] + np.sum((logs / 0.2) ** 2)

    return optimize.minimize(deviance, np.zeros(2), method="Nelder-Mead").x


@slow
def test_both_scales_of_a_mixed_model_are_centred_on_their_marginal_mode(dtype):
    members = np.eye(25)[np.arange(250) % 25]
    for seed in range(3):
        X, y, _ = simulate(seed)
        y = y + members @ np.random.default_rng(seed + 1).normal(0, 1, 25)
        problem = vj.from_numpyro(random_intercepts, X, members, y, sparse="coef")
        fit = vj.fit(problem, method="map")
        exact = marginal_mode(selected_columns(X, fit), members, y)
        for name, target in zip(("spread", "scale"), exact, strict=True):
            centre, mode = np.mean(np.log(fit.interval()[name])), np.log(fit.params[name])
            assert abs(centre - target) < abs(mode - target) / 4


def on_the_host(function, derivative):
    @jax.custom_jvp
    def call(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(function, like, x, vmap_method="broadcast_all")

    call.defjvps(lambda tangent, _, x: tangent * derivative(x))
    return call


@slow
def test_a_model_needs_no_third_derivative():
    def two(x):
        return jax.pure_callback(lambda x: 0 * x + 2, x, x, vmap_method="broadcast_all")

    square = on_the_host(np.square, on_the_host(lambda x: 2 * x, two))
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.grad(jax.grad(jax.grad(square)))(jnp.ones(()))

    def model(X, y):
        coef = numpyro.sample("coef", dist.Normal().expand([X.shape[1]]))
        intercept = numpyro.sample("intercept", dist.Normal(0, 100))
        scale = numpyro.sample("scale", dist.LogNormal(0, 100))
        numpyro.factor("y", -square((y - intercept - X @ coef) / scale) / 2 - jnp.log(scale))

    X, y, _ = simulate(0)
    fit = vj.fit(vj.from_numpyro(model, X, y, sparse="coef"), method="map")
    exact = chi_squared_ends(selected_columns(X, fit), y)
    assert_allclose(fit.interval()["scale"], exact, atol=0.05 * np.ptp(exact), rtol=0)
