"""A Laplace likelihood cannot be solved, and the remedy that its warning names can."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools import add_constant

import vista_jax as vj
from tests.helpers import slow, support


def regression(X, y, likelihood):
    coef = numpyro.sample("coef", dist.Normal().expand([X.shape[1]]))
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    scale = numpyro.sample("scale", dist.HalfCauchy())
    numpyro.sample("y", getattr(dist, likelihood)(intercept + X @ coef, scale), obs=y)


def laplace_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20))
    return X, X[:, :3] @ [2, -1.5, 1] + rng.laplace(size=200)


class HyperbolicSecant(GenericLikelihoodModel):
    """SciPy's name for SoftLaplace. The last parameter is the log of the scale."""

    def loglikeobs(self, params):
        return scipy.stats.hypsecant.logpdf(self.endog, self.exog @ params[:-1], np.exp(params[-1]))


@slow
def test_a_laplace_likelihood_warns_and_names_the_remedy(dtype):
    problem = vj.from_numpyro(regression, *laplace_noise(), "Laplace", sparse="coef")
    with pytest.warns(vj.ConvergenceWarning, match="SoftLaplace"):
        assert not vj.fit(problem).converged


@slow
@pytest.mark.parametrize("method", ["sbl", "map"])
def test_the_remedy_matches_maximum_likelihood_on_the_real_columns(method, dtype):
    X, y = laplace_noise()
    fit = vj.fit(vj.from_numpyro(regression, X, y, "SoftLaplace", sparse="coef"), method=method)
    reference = HyperbolicSecant(y, add_constant(X[:, :3]), extra_params_names=["log_scale"]).fit(
        np.zeros(5), method="bfgs", disp=False
    )
    ends = reference.conf_int()[1:4].T
    assert fit.converged
    assert support(fit) == [0, 1, 2]
    assert_allclose(
        np.array(fit.interval()["coef"])[:, :3], ends, atol=0.1 * min(ends[1] - ends[0])
    )
