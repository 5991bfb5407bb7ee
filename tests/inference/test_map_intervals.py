"""MAP's intervals of a noise parameter allow for the freedom that the coefficients use up."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
