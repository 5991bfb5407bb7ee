"""Groups in a working set. A capacity of 20 makes one of 76 columns."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import respond
from tests.helpers import slow, slow_in_float64, support
from vista_jax.inference.levels import resting_group_log_scales
from vista_jax.penalty.groups import Groups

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


@pytest.mark.parametrize("tau", [3.0, 30.0, 300.0])
@slow_in_float64
def test_the_widths_of_a_zero_group_rest_at_the_minimum_of_the_objective(tau, dtype):
    curvature = np.array([-0.5, 20.0, 100.0, 400.0])

    def objective(logs):
        widths, lam = np.exp(logs[:-1]), np.exp(logs[-1])
        penalty = tau * lam * np.sqrt(np.mean(widths**2)) - np.log(lam) + np.log1p(lam**2)
        return np.sum(curvature * widths**2 - np.log(widths) + penalty)

    expected = scipy.optimize.minimize(objective, np.full(5, -3.0), tol=1e-10).x[:-1]
    groups, logs = Groups(jnp.zeros(4, int)), jnp.zeros(4, dtype)
    step = jax.jit(resting_group_log_scales)
    for _ in range(60):
        logs = step(groups, jnp.full(4, tau, dtype), jnp.asarray(curvature, dtype), logs, None)
    assert_allclose(logs, expected, atol=1e-4)


def wide_problem(family, groups):
    """Its 400 columns are solved on a working set under a capacity of 20, but not by default."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 400))
    predictor = X[:, [5, 6, 300]] @ [1.5, 1.5, -1.5]
    if family != "multinomial":
        return vj.glm(X, respond(rng, predictor, family), family, groups=groups)
    scores = np.outer(predictor, [-1, 0, 1]) + rng.gumbel(size=(250, 3))
    return vj.glm(X, scores.argmax(axis=1), family, groups=groups)


@slow
@pytest.mark.parametrize(
    ("family", "groups"),
    [
        ("normal", np.minimum(np.arange(400) // 3, 101)),
        ("bernoulli", np.arange(400) % 133),
        ("multinomial", None),
    ],
    ids=["an oversized group", "scattered groups", "classes"],
)
def test_working_sets_give_the_plain_grouped_fit(family, groups, dtype):
    problem = wide_problem(family, groups)
    screened, plain = vj.fit(problem, max_support=20), vj.fit(problem)
    assert screened.converged
    assert np.asarray(plain.params["coef"])[[5, 6, 300]].all()
    tolerance = 1e-4 if dtype == np.float64 else 5e-3
    chex.assert_trees_all_close(screened.interval(), plain.interval(), atol=tolerance)
