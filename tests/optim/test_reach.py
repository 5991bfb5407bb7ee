"""No step of the solver leaps along a flat direction to where the loss is false."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.optimize

from vista_jax.optim.newton import Variables
from vista_jax.optim.objective import Objective
from vista_jax.optim.solve import solve
from vista_jax.optim.status import Status
from vista_jax.penalty.groups import Groups

PENALISED = np.array([True, False])


def minimise(smooth, start):
    """Solves for a coefficient and the log of a positive parameter, in that order."""

    def curvature(point, _):
        return jnp.diag(jax.hessian(lambda at: smooth(point._replace(location=at)))(point.location))

    objective = Objective(
        smooth,
        curvature,
        strength=jnp.ones_like,
        penalised=jnp.asarray(PENALISED),
        allowed=jnp.asarray(PENALISED),
        wide=jnp.asarray(~PENALISED),
        groups=Groups(),
        hyperprior=dist.HalfCauchy(1.0),
        max_support=jnp.array(1),
        reach=jnp.array([jnp.inf, 3.0]),
    )
    return solve(objective, start, jnp.ones(2), jnp.array(1e-3), jnp.array(200))


def abyss(u):
    """Stands for rounding error: nothing up to 23, and then a fall without end."""
    return -1e3 * jnp.maximum(u - 23, 0)


def test_a_factor_does_not_widen_into_false_values(dtype):
    """The optimum's outermost node is near 20, which is one reach short of the abyss."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)

    def expected(location, log_width, error=abyss):
        u = location + jnp.exp(log_width) * nodes
        return jnp.average(50 * jnp.exp(-u) + u**2 / 200 + error(u), weights=weights) - log_width

    def smooth(point):
        return point.location[0] ** 2 + expected(point.location[1], point.log_width[1])

    def fit(u, width):
        return minimise(smooth, Variables(jnp.array([0, u]), jnp.log(jnp.array([1, width]))))

    u, width = np.meshgrid(np.linspace(0, 10, 11), np.geomspace(0.05, 1, 5))
    solved = jax.jit(jax.vmap(fit))(u.ravel(), width.ravel())
    with jax.enable_x64():
        best = scipy.optimize.minimize(lambda x: float(expected(*x, jnp.zeros_like)), [5, 0]).x
    assert np.all(solved.status == Status.CONVERGED)
    np.testing.assert_allclose(solved.point.location[:, 1], best[0], atol=0.02)
    np.testing.assert_allclose(solved.point.log_width[:, 1], best[1], atol=0.02)


def test_a_term_that_enters_does_not_throw_a_flat_parameter_into_false_values(dtype):
    def smooth(point):
        coef, u = point.location
        return 50 * (coef - 20) ** 2 + jnp.hypot(1, u - 6) + abyss(u)

    solved = jax.jit(jax.vmap(lambda u: minimise(smooth, Variables(jnp.array([0, u])))))(
        jnp.linspace(0, 5, 11)
    )
    assert np.all(solved.status == Status.CONVERGED)
    np.testing.assert_allclose(solved.point.location[:, 0], 20, atol=0.02)
    np.testing.assert_allclose(solved.point.location[:, 1], 6, atol=0.03)
