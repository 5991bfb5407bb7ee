"""Tau in standard errors.

At level `k`, a zero coefficient stays zero until its score is `k` standard errors. With `c` the
root curvature of the misfit, that takes `tau = k*c` for MAP, and about `k**2 * c` for the Sparse
Bayesian Lasso, where a zero's own scale lowers its weight.
"""

import jax.numpy as jnp
from jax import Array

from vista_jax.models.problem import Sparsity
from vista_jax.penalty.groups import Groups
from vista_jax.penalty.hyperprior import Hyperprior, balance_weight
from vista_jax.penalty.profile import lam_at

# The most noise that the zeros' factors may add, as a share of the sample size. Unchecked, they
# would inflate the noise scale until the model emptied.
_NOISE_ALLOWANCE = 0.1
# With many rows that still moves the scale by several standard errors. This multiple of the root of
# the sample size moves it by under a fifth of one.
SCALE_ALLOWANCE = 0.25


def _zero_scale(level: Array) -> Array:
    """Returns the Laplace scale `w` of a zero, in standard errors: `2*w**2 + level*w = 1`."""
    return 2 / (level + jnp.sqrt(level**2 + 8))


def quiet_level(observations: Array, zeros: Array, spare_scale: bool = False) -> Array:
    """Returns the lowest level at which the factors of the `zeros` add only the allowed noise.

    Each adds `2*w**2` degrees of freedom, which is below one at every level. So where the zeros are
    few, the result is not positive. With `spare_scale`, a noise scale's interval must still cover.
    """
    allowed = _NOISE_ALLOWANCE * observations
    if spare_scale:
        allowed = jnp.minimum(allowed, SCALE_ALLOWANCE * jnp.sqrt(observations))
    freedom = allowed / jnp.maximum(zeros, 1)
    return (1 - freedom) / jnp.sqrt(freedom / 2)


def tau_per_error(level: Array, variational: bool, hyperprior: Hyperprior) -> Array:
    """Returns `tau / c` at a level."""
    if not variational:
        return level / lam_at(jnp.zeros((), level.dtype), hyperprior)
    scale = _zero_scale(level)
    if hyperprior is None:
        return level * jnp.sqrt(1 - scale**2) / scale
    return level / balance_weight(lambda lam: (-2 * scale**2, 0 * lam), scale, hyperprior)


def level_of(ratio: Array, variational: bool, hyperprior: Hyperprior) -> Array:
    """Inverts `tau_per_error`."""
    if not variational:
        return ratio * lam_at(jnp.zeros((), ratio.dtype), hyperprior)

    def pull(lam: Array) -> tuple[Array, Array]:
        level = ratio * lam
        share = 2 * _zero_scale(level) ** 2
        return -share, 2 * share * level / jnp.sqrt(level**2 + 8)

    return ratio * balance_weight(pull, 1 / jnp.sqrt(1 + ratio), hyperprior)


def resting_log_scale(tau: Array, curvature: Array, hyperprior: Hyperprior) -> Array:
    """Returns the optimal log Laplace scale of a zero coefficient under a quadratic misfit."""
    root = jnp.sqrt(curvature)
    return jnp.log(_zero_scale(level_of(tau / root, True, hyperprior)) / root)


def resting_group_log_scales(
    groups: Groups, tau: Array, curvature: Array, log_scale: Array, hyperprior: Hyperprior
) -> Array:
    """Steps the log scales of zero groups towards their optimum, which is the step's fixed point.

    There each member's `1/w**2 - 2*curvature` is the same. So the group's root mean square rests as
    one zero would, under the members' curvature averaged with the weights `w**2`. A member's own
    curvature may be negative. If the average is, the result is only a start.
    """
    weights = jnp.exp(2 * (log_scale - groups.mean(log_scale)))
    shared = jnp.abs(groups.sum(weights * curvature) / groups.sum(weights))
    resting = resting_log_scale(tau, shared, hyperprior)
    precision = 1 + 2 * (curvature - shared) * jnp.exp(2 * resting)
    # No member's variance can exceed the whole group's.
    return resting - jnp.log(jnp.maximum(precision, 1 / groups.size(tau))) / 2


def _typical_factor(sparsity: Sparsity) -> Array:
    """Returns the geometric mean of the positive penalty factors."""
    logs = jnp.log(jnp.where(sparsity.penalised, sparsity.factor, 1))
    return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(sparsity.penalised), 1))


def root_curvature(sparsity: Sparsity, curvature: Array) -> Array:
    """Returns `c`: the root mean curvature of the penalised coordinates, in the units of tau."""
    reference = jnp.max(sparsity.unit)  # Squaring the units themselves could overflow.
    terms = jnp.where(sparsity.penalised, curvature * (reference / sparsity.unit) ** 2, 0)
    mean = jnp.sum(terms) / jnp.maximum(jnp.sum(sparsity.penalised), 1)
    return jnp.where(mean > 0, jnp.sqrt(mean), 1) / (reference * _typical_factor(sparsity))


def holding_tau(
    sparsity: Sparsity, gradient: Array, curvature: Array, variational: bool, hyperprior: Hyperprior
) -> Array:
    """Returns the tau at which each zero with this gradient would just stay zero."""
    root = jnp.sqrt(sparsity.groups.mean(curvature))
    tau = root * tau_per_error(sparsity.groups.rms(gradient) / root, variational, hyperprior)
    return jnp.where(sparsity.penalised, tau / sparsity.strength(), 0)
