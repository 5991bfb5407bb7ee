"""Which rows each fold holds out, and what they make of a fit."""

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.models.problem import MAX_CLASS_LOSS, Problem
from vista_jax.models.sites import unflatten

# The deviance by which a row may always exceed its baseline: that of the dearest class.
_LEAST_ALLOWANCE = 2 * MAX_CLASS_LOSS
# Overdispersed counts often exceed that. So a row may also exceed its baseline by a multiple of
# what this share of the rows do.
_WORST_SHARE = 0.05
_MULTIPLE = 4.0


def assign_folds(key: Array, problem: Problem, folds: int) -> Array:
    """Returns the fold that holds each row out, counting from one."""
    weights = problem.row_weights
    lots = jax.random.uniform(key, weights.shape, jnp.float32)
    # Rows of no weight go last, so that those which count are spread evenly over the folds.
    return 1 + jnp.argsort(jnp.argsort(lots + (weights == 0))) % folds


def row_losses(problem: Problem, location: Array) -> Array:
    """Returns the loss of each row for a unit of its weight, or zero if it has no weight."""
    params, weights = unflatten(problem.sites, location), problem.row_weights.astype(location.dtype)
    losses = jax.grad(lambda at: problem.reweight(at).prediction_loss(params))(weights)
    return jnp.where(weights > 0, losses, 0)


def total_loss(problem: Problem, losses: Array, baseline: Array) -> Array:
    """Sums the rows' `losses`, with a limit on how far each may exceed its `baseline`.

    The fold that holds out a row with a wild entry extrapolates to it. The whole data's fit has
    seen the row and does not, so that error says little about it. Yet it can outweigh all the other
    rows, and leave the empty model as the best.
    """
    weights = problem.row_weights
    # A prediction that overflows has a loss of infinity, or of NaN.
    excess = jnp.where(jnp.isnan(losses), jnp.inf, losses - baseline)
    deviance_per_loss = jax.grad(problem.deviance)(weights @ jnp.fmin(losses, baseline))
    rank = 1 + (_WORST_SHARE * jnp.sum(weights > 0)).astype(jnp.int32)
    common = -jnp.sort(-excess)[rank]
    allowance = jnp.maximum(_LEAST_ALLOWANCE / deviance_per_loss, _MULTIPLE * common)
    return weights @ jnp.fmin(losses, baseline + allowance)
