"""Count likelihoods in deviance form, which stay accurate at counts where the usual forms cancel.

Each is a negative log-probability less `-log Poisson(y; y)`, which depends on the data alone.
"""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from vista_jax.models.stirling import stirling_error


def saturated_loss(xp: Any, y: Any) -> Any:
    """Returns `-log Poisson(y; y)`. Stirling's series takes over where the exact form cancels."""
    special, count = scipy.special if xp is np else jax.scipy.special, xp.where(y > 0, y, 1)
    exact = special.gammaln(count + 1) + count - count * xp.log(count)
    return (y > 0) * xp.where(count < 100, exact, xp.log(2 * np.pi * count) / 2 + 1 / (12 * count))


def _log_ratio(log_mean: Array, y: Array) -> Array:
    return log_mean - jnp.log(jnp.where(y > 0, y, 1))


def poisson_loss(log_mean: Array, y: Array) -> Array:
    """Returns `mean - y - y*log(mean/y)`."""
    ratio = _log_ratio(log_mean, y)
    return jnp.where(y > 0, y, 1) * jnp.expm1(ratio) - y * ratio + (y == 0)


def negative_binomial_loss(log_mean: Array, y: Array, log_dispersion: Array) -> Array:
    """Returns the loss of a count whose variance is `mean + dispersion * mean**2`."""
    failures = jnp.exp(-log_dispersion)
    trials = y + failures
    # The deviance is symmetric in the count and the failures. Expanding in the smaller of the two
    # keeps both of its terms small.
    few = (y < failures) | (y == 0)
    smaller = jnp.where(few, y, failures)
    ratio = jnp.where(few, 1, -1) * _log_ratio(log_mean, y)
    growth = (jnp.expm1(ratio) + (y == 0)) * (jnp.where(y > 0, smaller, 1) / trials)
    normaliser = jnp.log1p(y / failures) / 2 + stirling_error(failures) - stirling_error(trials)
    return trials * jnp.log1p(growth) - smaller * ratio + normaliser


def inflate_zero(loss: Array, zero_logit: Array) -> Array:
    """Returns the loss of a zero under zero inflation, given its loss without."""
    return jnp.logaddexp(zero_logit, 0) - jnp.logaddexp(zero_logit, -loss)


def inflate(loss: Array, y: Array, zero_logit: Array) -> Array:
    """Returns the loss of any count under zero inflation, given its loss without."""
    return jnp.where(y == 0, inflate_zero(loss, zero_logit), loss + jnp.logaddexp(zero_logit, 0))
