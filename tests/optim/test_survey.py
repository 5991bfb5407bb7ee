"""A residual is a gradient over the root of its curvature. Autodiff's Hessian is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from vista_jax.optim.newton import Variables
from vista_jax.optim.objective import Objective, survey
from vista_jax.penalty.groups import Groups

# The first three factors' draws sum to nearly nothing, so equal widths cancel in the heavy row.
DRAWS = np.array([[1, -0.5, -0.45, 1], [0, 0.9, -0.88, -1], [-1, 0.5, 0.52, 0.3]])
DRAWS = np.vstack([DRAWS, -DRAWS]) / np.sqrt(np.mean(DRAWS**2, axis=0))
HEAVY_ROW = 30 * np.array([0.82, 0.66, 0.65, 0])


def quadratic(x):
    return (HEAVY_ROW @ x) ** 2 / 2 + x @ x / 2


def saturating(x):
    """Flat at the location, and curved where the draws land."""
    return jnp.sum(jax.nn.relu(jnp.abs(x) - 0.1) ** 2)


def width_curvatures(loss):
    """Returns what the survey takes for the curvature in each log width, and the true one."""
    everywhere, ones = jnp.ones(4, bool), jnp.ones(4)

    def sd(point):
        return jnp.exp(point.log_width)

    def smooth(point):
        return jax.vmap(loss)(point.location + sd(point) * DRAWS).mean() - point.log_width.sum()

    def curvature(point, _):
        return jnp.diag(jax.hessian(loss)(point.location))

    objective = Objective(
        smooth,
        curvature,
        strength=jnp.ones_like,
        penalised=~everywhere,
        allowed=everywhere,
        wide=everywhere,
        groups=Groups(),
        hyperprior=dist.HalfCauchy(1.0),
        max_support=jnp.array(4),
        reach=jnp.inf * ones,
        draw_sd=sd,
    )
    point = Variables(0.01 * ones, 0.5 * ones)
    _, system = survey(objective, point, ones, curvature(point, None))
    exact = jax.hessian(lambda at: smooth(point._replace(log_width=at)))(point.log_width)
    return 1 / system.inverse_diagonal[1], jnp.diag(exact)


@pytest.mark.parametrize("loss", [quadratic, saturating])
def test_widths_under_fixed_draws_are_measured_by_their_own_curvature(loss, dtype):
    taken, exact = jax.jit(lambda: width_curvatures(loss))()
    np.testing.assert_allclose(taken, exact, rtol=0.1)
