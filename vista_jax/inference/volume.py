"""How far a joint mode's noise parameters lie from the mode of their own marginal."""

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.models.problem import Problem
from vista_jax.models.sites import flatten, unflatten

# The step of a normal's log scale reaches this with as many coefficients as rows. A longer one
# comes from a loss that is nearly flat at the mode, and overshoots.
_LONGEST_STEP = 0.5


def _measured_slopes(problem: Problem, location: Array, free: Array, root: Array) -> Array:
    """Returns the gradient of `-log(det(H)) / 2`, where `root @ root.T` is the inverse of `H`.

    That is a sum of third derivatives along the root's columns. They are taken as second
    differences of the gradient, since a model with rules of its own may offer no third.
    """
    gradients = jax.vmap(jax.grad(lambda x: problem.misfit(unflatten(problem.sites, x))))
    # The centre is taken again with each pair, so that the model is compiled only once here.
    signs = jnp.array([[-1], [0], [1]], location.dtype)

    def add(column: Array, slopes: Array) -> Array:
        direction = jnp.zeros_like(location).at[free].set(root[:, column], mode="drop")
        behind, here, ahead = gradients(location + signs * direction)
        return slopes + here - (behind + ahead) / 2

    return jax.lax.fori_loop(0, jnp.sum(free < location.size), add, jnp.zeros_like(location))


def noise_step(problem: Problem, location: Array, free: Array, root: Array, rows: Array) -> Array:
    """Returns one Newton step on the Laplace approximation to the noise sites' marginal.

    `root` is a root of the covariance of the coordinates at `free`, and `rows` are the rows of it
    that belong to the noise sites.
    """
    covariance = rows @ root.T
    if known := problem.volume_slopes(unflatten(problem.sites, location)):
        slopes = flatten(problem.sites, known)
    else:
        given_noise = root - covariance.T @ jnp.linalg.solve(rows @ rows.T, rows)
        slopes = _measured_slopes(problem, location, free, given_noise)
    step = covariance @ jnp.take(slopes, free, mode="fill", fill_value=0)
    return jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
