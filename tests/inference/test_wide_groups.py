"""Groups in a working set. A capacity of 20 makes one of 76 columns; the default holds all 120."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from tests.helpers import slow, support

# The last 90 columns form one group.
OVERSIZED = np.minimum(np.arange(120), 30)


@slow
def test_a_group_too_large_for_the_working_set_does_not_keep_other_columns_out(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 120))
    signal = X[:, 3] + X[:, 7]
    # Until both real columns are in, each member of the group has a higher score than they do.
    X[:, 30:] += 2 * signal[:, None]
    y = signal + rng.normal(size=250) / 2
    fit = vj.fit(vj.glm(X, y, groups=OVERSIZED), 100.0, method="map", max_support=20)
    without = vj.fit(vj.glm(X[:, :30], y), 100.0, method="map")
    assert fit.converged
    assert support(fit) == [3, 7]
    assert_allclose(fit.params["coef"][:30], without.params["coef"], atol=1e-3)


@slow
def test_a_group_too_large_for_the_working_set_reports_the_support_limit(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 120))
    X[:, 30:] += X[:, 30:].sum(axis=1, keepdims=True) / 3
    problem = vj.glm(X, X[:, 30:].mean(axis=1) + rng.normal(size=250), groups=OVERSIZED)
    with pytest.warns(vj.ConvergenceWarning, match="max_support"):
        fit = vj.fit(problem, 60.0, method="map", max_support=20)
    assert fit.status == vj.Status.SUPPORT_LIMIT
    assert support(fit) == []
