"""A working set, and the whole problem focused on it, beside the plain problem."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vista_jax as vj
from benchmarks.designs import respond
from benchmarks.rare import rare_indicators
from tests.helpers import slow, support
from vista_jax.models.problem import Moments

CHOSEN = np.array([1, 4, 5, 9])


@jax.jit
def measure(problem, mean, sd):
    value, gradient = jax.value_and_grad(problem.expected_misfit)(Moments(mean, sd), {})
    return value, gradient, problem.curvature(mean, sd, None)


@pytest.mark.parametrize(
    ("family", "storage"),
    [
        ("normal", np.asarray),
        ("bernoulli", np.asarray),
        ("poisson", scipy.sparse.csr_array),
        ("multinomial", np.asarray),
        pytest.param("multinomial", scipy.sparse.csr_array, marks=slow),
    ],
)
@pytest.mark.usefixtures("full_precision")
def test_values_and_derivatives_are_the_plain_ones(family, storage, dtype, tolerance):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 12)) * (rng.random((40, 12)) < 0.6)
    y = np.arange(40) % 5 if family == "multinomial" else respond(rng, X[:, 4], family)
    whole = vj.glm(storage(X), y, family).prepare()
    sd = {site.name: jnp.asarray(rng.uniform(0.1, 0.3, site.shape), dtype) for site in whole.sites}

    def point():
        mean = {site.name: jnp.asarray(rng.normal(size=site.shape), dtype) for site in whole.sites}
        return mean | {"coef": (mean["coef"].T * np.isin(np.arange(12), CHOSEN)).T}

    def narrow(params):
        return params | {"coef": params["coef"][CHOSEN]}

    # The working set is made at one point, and then both the means and its own widths move.
    part, mean = whole.restrict(CHOSEN, point(), sd), point()
    sd["coef"] = sd["coef"].at[CHOSEN].multiply(2)
    plain, close = measure(whole, mean, sd), {"rtol": tolerance, "atol": tolerance}
    chex.assert_trees_all_close(measure(whole.focus(CHOSEN, part), mean, sd), plain, **close)
    value, gradient, _ = measure(part, narrow(mean), narrow(sd))
    chex.assert_trees_all_close(value, plain[0], **close)
    chex.assert_trees_all_close(gradient, Moments(*map(narrow, plain[1])), **close)


@slow
def test_zeros_in_which_the_misfit_is_concave_reach_their_widths(dtype):
    """Under Cauchy noise, a skewed column whose largest entry is on an outlier is such a zero."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.lognormal(0, 0.5, size=(50, 400))
        assert vj.fit(vj.glm(X, 2 * X[:, 0] + rng.standard_cauchy(50), "cauchy")).converged


def rare_problem(seed, family):
    return vj.glm(*rare_indicators(seed, family)[:2], family)


@pytest.mark.filterwarnings("ignore:The fit keeps terms")
@slow
def test_the_widths_of_rare_indicators_settle_under_heavy_tails(dtype):
    for seed in range(20):
        fit = vj.fit(rare_problem(seed, "cauchy"))
        assert fit.converged
        assert support(fit)[:3] == [0, 1, 2]


@slow
@pytest.mark.filterwarnings("ignore::vista_jax.SeparationWarning")
def test_the_widths_of_rare_indicators_settle_near_separation(dtype):
    for seed in range(20):
        assert vj.path(rare_problem(seed, "bernoulli"), [100.0, 50.0, 30.0]).converged.all()
