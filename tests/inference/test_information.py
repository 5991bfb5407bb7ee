"""Calibrated intervals are conditional on the selection, so the zeros' factors leave them alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import cauchy, norm
from statsmodels.tools.numdiff import approx_hess

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import simulate
from tests.helpers import slow, support


def with_outlier(size):
    """Two real terms, and a last column that is set only in the row of an outlier."""
    X = simulate(0).X.copy()
    y = X[:, :2] @ [2, -2] + np.random.default_rng(0).standard_cauchy(250)
    X[:, 49] = np.arange(250) == 7
    y[7] = X[7, :2] @ [2, -2] + size
    return X, y


def likelihood_widths(X, y):
    """The real terms' 95% widths, from the observed information of those columns alone."""

    def loss(theta):
        return -cauchy.logpdf(y, theta[2] + X[:, :2] @ theta[:2], np.exp(theta[3])).sum()

    covariance = np.linalg.inv(approx_hess(minimize(loss, [2, -2, 0, 0]).x, loss))
    return 2 * norm.ppf(0.975) * np.sqrt(np.diag(covariance)[:2])


def by_glm(X, y):
    return vj.glm(X, y, "cauchy")


def by_numpyro(X, y):
    return vj.from_numpyro(peers.regression, X, y, "cauchy", sparse="coef")


@pytest.mark.filterwarnings("ignore:The fit keeps terms")
@pytest.mark.parametrize("build", [by_glm, by_numpyro])
@slow
def test_a_zero_that_widens_over_an_outlier_leaves_the_real_terms_intervals(build, dtype):
    reached = 0
    for size in np.geomspace(10, 200, 25):
        X, y = with_outlier(size)
        fit = vj.fit(build(X, y))
        assert fit.converged
        assert support(fit)[:2] == [0, 1]
        widths = np.ptp(np.array(fit.interval()["coef"]), axis=0)
        assert_allclose(widths[:2], likelihood_widths(X, y), rtol=0.1)
        reached += fit.params["coef"][49] == 0 and widths[49] > size
    assert reached
