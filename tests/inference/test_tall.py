"""Many rows and few columns, where the Hessian is taken in smaller batches."""

import numpy as np
import pytest

import vista_jax as vj
from tests.helpers import refit, slow, slow_in_float64, support


@slow_in_float64
@pytest.mark.parametrize(("rows", "batch"), [(60_000, 3), pytest.param(150_000, 1, marks=slow)])
def test_intervals_on_tall_correlated_data_match_statsmodels(dtype, rows, batch):
    """The five free coordinates do not fill their last batch of three."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 7)) + rng.normal(size=(rows, 1))
    y = rng.poisson(np.exp(X[:, :4] @ [0.3, -0.3, 0.2, -0.1]))
    problem = vj.glm(X, y, "poisson")
    assert problem.hessian_batch == batch

    fit, reference = vj.fit(problem), refit(X, y, range(4), "poisson")
    assert support(fit) == [0, 1, 2, 3]
    lower, upper = np.array(fit.interval()["coef"])[:, :4]
    np.testing.assert_allclose(upper - lower, np.diff(reference.conf_int()[1:])[:, 0], rtol=0.01)
    assert np.all(np.abs((lower + upper) / 2 - reference.params[1:]) < 0.2 * reference.bse[1:])
