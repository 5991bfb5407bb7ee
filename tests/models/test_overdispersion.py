"""The warning that a wide Poisson fit does no better than a dispersion in place of its terms."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit

import vista_jax as vj
from benchmarks.designs import respond
from benchmarks.overdispersion import outcome, scarce
from tests.helpers import slow
from vista_jax.models.sites import unflatten

ZIP = "zero_inflated_poisson"


def gain(X, y, family, intercept, coef, zero_logit=0.0, **options):
    """Returns the gain at these parameters, which are on the scale of the user."""
    problem = vj.glm(X, y, family, **options)
    origin = problem.readout.affine(np.zeros_like(problem.start))
    wanted = np.r_[coef, intercept, [zero_logit] * (family == ZIP)]
    location = np.linalg.solve(jax.jacobian(problem.readout.affine)(origin), wanted - origin)
    return problem.gain_over_dispersion(unflatten(problem.sites, location))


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
