"""The warning that a Poisson fit needs a dispersion, beside its terms or in their place."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit

import vista_jax as vj
from benchmarks.designs import respond, simulate
from benchmarks.overdispersion import harm, noisy, outcome, scarce
from tests.helpers import slow, slow_in_float64
from vista_jax.models.sites import unflatten

ZIP = "zero_inflated_poisson"


def at(X, y, family, intercept, coef, zero_logit=0.0, **options):
    """Returns the problem, and these parameters moved from the user's scale to the solver's."""
    problem = vj.glm(X, y, family, **options)
    origin = problem.readout.affine(np.zeros_like(problem.start))
    wanted = np.r_[coef, intercept, [zero_logit] * (family == ZIP)]
    location = np.linalg.solve(jax.jacobian(problem.readout.affine)(origin), wanted - origin)
    return problem, unflatten(problem.sites, location)


def gain(*arguments, **options):
    problem, params = at(*arguments, **options)
    return problem.gain_over_dispersion(params)


def excess(*arguments, **options):
    problem, params = at(*arguments, **options)
    return problem.excess_dispersion(params)


def counts(family, level=1.0):
    rng = np.random.default_rng(0)
    X, offset, coef = rng.normal(size=(60, 30)), rng.normal(size=60), np.r_[1, -0.5, np.zeros(28)]
    return X, respond(rng, level + offset + X @ coef, family), offset, coef


@pytest.mark.parametrize("level", [1.0, 14.0])
def test_the_gain_is_that_over_statsmodels_negative_binomial(level, dtype):
    X, y, offset, coef = counts("poisson", level)
    known = offset + X[:, 1] * coef[1]
    null = sm.NegativeBinomial(y, np.ones(60), offset=known).fit([level, 1], "nm", 999, disp=0)
    exact = stats.poisson.logpmf(y, np.exp(level + offset + X @ coef)).sum() - null.llf
    options = {"offset": offset, "penalty_factor": 1.0 * (np.arange(30) != 1)}
    assert gain(X, y, "poisson", level, coef, **options) == pytest.approx(exact, abs=0.05)


def test_with_excess_zeros_weights_and_a_sparse_matrix(dtype):
    X, y, offset, coef = counts(ZIP)
    weights = np.arange(60) % 3

    def inflated(log_density, logit):
        return weights @ np.log((y == 0) * expit(logit) + expit(-logit) * np.exp(log_density))

    def null(free):
        chance = expit(-offset - free[0] - free[1])
        return -inflated(stats.nbinom.logpmf(y, np.exp(-free[1]), chance), free[2])

    exact = inflated(stats.poisson.logpmf(y, np.exp(1 + offset + X @ coef)), -0.8)
    exact += optimize.minimize(null, [1, 0, 0], method="Nelder-Mead").fun
    ours = gain(scipy.sparse.csr_array(X), y, ZIP, 1, coef, -0.8, offset=offset, weights=weights)
    assert ours == pytest.approx(exact, abs=0.01)


def test_only_a_wide_poisson_fit_with_terms_is_in_doubt():
    X, y, _, coef = counts("poisson")
    assert gain(X, y, "poisson", 1, coef) is not None
    assert gain(X, y, "poisson", 1, 0 * coef) is None
    assert gain(X[:, :10], y, "poisson", 1, coef[:10]) is None


def test_the_excess_is_statsmodels_pearson_ratio(dtype):
    X, y, offset, _ = counts("negative_binomial")
    X, weights = X[:, :2], np.arange(60) % 3
    design = sm.add_constant(X)
    peer = sm.GLM(y, design, sm.families.Poisson(), offset=offset, freq_weights=weights).fit()
    ours = excess(X, y, "poisson", peer.params[0], peer.params[1:], offset=offset, weights=weights)
    assert ours == pytest.approx(peer.pearson_chi2 / peer.df_resid, rel=1e-4)


def test_rates_weighted_by_exposure_are_judged_as_their_counts(dtype):
    X, y, offset, coef = counts("negative_binomial")
    rates = {"y": y / np.exp(offset), "weights": np.exp(offset)}
    for measure in (gain, excess):
        ours = measure(X, family="poisson", intercept=1, coef=coef, **rates)
        assert ours == pytest.approx(measure(X, y, "poisson", 1, coef, offset=offset), rel=1e-3)


def test_excess_zeros_do_not_count_as_dispersion(dtype):
    rng, X, mean = np.random.default_rng(0), np.eye(20_000, 1), 3.0
    kept = rng.random(20_000) > expit(-1)
    options = (ZIP, np.log(mean), [0.0], -1.0)
    assert excess(X, kept * rng.poisson(mean, 20_000), *options) is None
    noisy_counts = kept * rng.poisson(rng.gamma(50, 1, 20_000))  # Mean 50, variance 100.
    assert excess(X, noisy_counts, ZIP, np.log(50), [0.0], -1.0) == pytest.approx(2, rel=0.05)


def test_neither_a_slight_excess_nor_one_lucky_count_is_reported():
    rng, X = np.random.default_rng(0), np.eye(20_000, 1)
    slight = rng.poisson(rng.gamma(25, 0.2, 20_000))  # Mean 5, variance 6.
    assert excess(X, slight, "poisson", np.log(5), [0.0]) is None
    y, offset = np.r_[1, rng.poisson(5, 99)], np.r_[-9.0, np.zeros(99)]
    assert excess(X[:100], y, "poisson", np.log(5), [0.0], offset=offset) is None


@slow_in_float64
def test_overdispersed_counts_on_ample_rows_draw_a_warning(dtype):
    X, y, _ = noisy(0, "poisson", 5, 4)
    with pytest.warns(vj.OverdispersionWarning, match="times as much as Poisson") as caught:
        fit = vj.fit(vj.glm(X, y, "poisson"))
    assert caught[0].filename == __file__
    assert fit.converged
    assert fit.support_size() > 3
    assert not any(harm(simulate(seed, "poisson"), "poisson")[2] for seed in range(20))


@slow
@pytest.mark.parametrize("method", ["sbl", "map"])
def test_terms_that_only_absorb_overdispersion_draw_a_warning(method, dtype):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 500)), respond(rng, np.full(50, 4.0), "negative_binomial")
    with pytest.warns(vj.OverdispersionWarning, match="negative_binomial") as caught:
        fit = vj.fit(vj.glm(X, y, "poisson"), method=method)
    assert caught.pop(vj.OverdispersionWarning).filename == __file__
    assert fit.support_size() > 0
    with warnings.catch_warnings(action="error"):
        assert vj.fit(vj.glm(X, y, "negative_binomial"), method=method).support_size() == 0


@slow
@pytest.mark.parametrize(("family", "shape"), [("poisson", (50, 500)), (ZIP, (100, 1000))])
def test_most_fits_that_go_astray_warn_and_exact_ones_do_not(family, shape):
    outcomes = [outcome(scarce(seed, family, *shape), family) for seed in range(40)]
    astray, exact, warned, _ = np.transpose(outcomes)
    assert np.mean(warned[astray]) >= 0.7
    assert np.mean(warned[exact]) <= 0.1
