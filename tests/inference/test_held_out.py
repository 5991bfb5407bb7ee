"""The losses that judge a fold."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vista_jax as vj
from vista_jax.inference.held_out import row_losses, total_loss

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(100, 3)), RNG.poisson(3, 100)
WEIGHTS = np.arange(100) % 3


def test_a_glm_gives_each_row_its_loss_whatever_its_weight(dtype):
    problem = vj.glm(X, Y, "poisson", weights=WEIGHTS)
    location = jnp.asarray(problem.start) + 0.2
    params = problem.readout.constrain(problem.readout.affine(location))
    rate = np.exp(X @ params["coef"] + params["intercept"])
    wanted = stats.poisson.logpmf(Y, Y) - stats.poisson.logpmf(Y, rate)
    assert_allclose(row_losses(problem, location), wanted * (WEIGHTS > 0), atol=1e-4)


def test_a_numpyro_model_gives_each_row_its_loss(dtype):
    def model(X, y):
        coef = numpyro.sample("coef", dist.Laplace().expand([3]).to_event(1))
        numpyro.sample("y", dist.Poisson(jnp.exp(X @ coef)), obs=y)

    losses = row_losses(vj.from_numpyro(model, X, Y, sparse="coef"), jnp.full(3, 0.2))
    assert_allclose(losses, -stats.poisson.logpmf(Y, np.exp(0.2 * X.sum(axis=1))), atol=1e-4)


def test_row_weights_may_be_integers(dtype):
    problem = vj.glm(X, Y, "poisson", weights=WEIGHTS)
    location = jnp.asarray(problem.start) + 0.2
    counted = problem.reweight(jnp.asarray(WEIGHTS, int))
    assert_allclose(row_losses(counted, location), row_losses(problem, location))


@pytest.mark.parametrize("wild", [1e9, np.inf, np.nan])
def test_a_wild_row_costs_as_much_as_a_class_of_chance_1e_5(wild, dtype):
    problem, losses = vj.glm(X, Y, "poisson", weights=WEIGHTS), jnp.ones(100).at[2].set(wild)
    wanted = WEIGHTS.sum() - 2 * np.log(1e-5)
    assert_allclose(total_loss(problem, losses, jnp.ones(100)), wanted, rtol=1e-5)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_large_losses_count_in_full_where_they_are_common(family, dtype):
    """An overfitted model of overdispersed counts must not be forgiven."""
    losses = jnp.linspace(0, 1e4, 100)
    assert_allclose(total_loss(vj.glm(X, Y, family), losses, jnp.ones(100)), 5e5, rtol=1e-5)
