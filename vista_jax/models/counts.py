"""Count likelihoods in deviance form, which stay accurate at counts where the usual forms cancel.

Each is a negative log-probability less `-log Poisson(y; y)`, which depends on the data alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

_SHIFT = 7
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _entrywise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Makes each derivative one stored factor. Autodiff would compile a kernel for each term."""

    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, change: (wrapped(*x), _entrywise(slope)(*x) * change[0]))
    return wrapped


@_entrywise
def stirling_error(x: Array) -> Array:
    """Returns `log(x!) - log(sqrt(2*pi*x) * (x/e)**x)`, by the series at `x + 7` and recurrence."""
    inverse = 1 / (x + _SHIFT)
    series, product = jnp.zeros_like(x), jnp.ones_like(x)
    for coefficient in reversed(_STIRLING_SERIES):
        series = series * inverse**2 + coefficient
    for step in range(1, _SHIFT):
        product *= 1 - step * inverse
    return series * inverse + (x + 0.5) * jnp.log1p(_SHIFT / x) - _SHIFT - jnp.log(product)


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
