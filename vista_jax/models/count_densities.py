"""NumPyro's count densities, rewritten so that their terms do not cancel.

As NumPyro writes them, each is a small difference of terms that grow with the count or the
concentration. Their rounding then hides the gain of a step, and can pass for the gain of a term.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.discrete import ZeroInflatedProbs
from numpyro.distributions.util import clamp_probs

from vista_jax.models.counts import negative_binomial_loss, poisson_loss, saturated_loss

_WRAPPERS = (
    dist.ExpandedDistribution,
    dist.Independent,
    dist.MaskedDistribution,
    ZeroInflatedProbs,
)


def _bounded(log_mean: Array, y: Array) -> Array:
    """Keeps the loss of a zero count defined where its mean is zero."""
    return jnp.where((y == 0) & (log_mean == -jnp.inf), jnp.finfo(y.dtype).min, log_mean)


def _poisson(family: Any, y: Array) -> Array:
    # This is `poisson_loss` without the log of a zero mean, whose gradient would be NaN.
    ratio = family.rate / jnp.where(y > 0, y, 1)
    return jnp.where(y > 0, y * (ratio - 1 - jnp.log(jnp.where(y > 0, ratio, 1))), ratio)


def _negative_binomial(family: Any, y: Array) -> Array:
    log_failures = jnp.log(jnp.asarray(family.concentration, y.dtype))
    by_logits = isinstance(family, dist.NegativeBinomialLogits)
    log_mean = log_failures + (family.logits if by_logits else -jnp.log(family.rate))
    return negative_binomial_loss(_bounded(log_mean, y), y, -log_failures)


def _binomial(family: Any, y: Array) -> Array:
    """Successes and failures are two Poisson counts, given their sum."""
    if isinstance(family, dist.BinomialLogits):
        logits = jnp.asarray(family.logits, y.dtype)
        log_shares = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    else:
        probs = clamp_probs(family.probs)
        log_shares = jnp.log(probs), jnp.log1p(-probs)
    trials = jnp.asarray(family.total_count, y.dtype)
    loss = saturated_loss(jnp, trials - y) - saturated_loss(jnp, trials)
    for log_share, count in zip(log_shares, (y, trials - y), strict=True):
        loss = loss + poisson_loss(_bounded(jnp.log(trials) + log_share, count), count)
    return jnp.where(y <= trials, loss, jnp.inf)


# Each loss leaves out `saturated_loss` of the count. The lookup is by exact type, as a user's
# subclass may have a density of its own.
_LOSSES: dict[type, Callable[[Any, Array], Array]] = {
    dist.Poisson: _poisson,
    dist.GammaPoisson: _negative_binomial,
    dist.NegativeBinomial2: _negative_binomial,
    dist.NegativeBinomialLogits: _negative_binomial,
    dist.NegativeBinomialProbs: _negative_binomial,
    dist.BinomialLogits: _binomial,
    dist.BinomialProbs: _binomial,
}


def _log_prob(family: dist.Distribution, value: Array) -> Array:
    y = jnp.asarray(value, float)
    loss = _LOSSES[type(family)](family, y) + saturated_loss(jnp, y)
    return jnp.where(y >= 0, -loss, -jnp.inf)


def without_cancellation(distribution: dist.Distribution) -> dist.Distribution:
    """Returns the same distribution, with a `log_prob` that rounds less if one is known."""
    twin: Any = distribution
    if type(distribution) in _LOSSES:
        twin = copy.copy(distribution)
        twin.log_prob = functools.partial(_log_prob, distribution)
    elif isinstance(distribution, _WRAPPERS):
        twin = copy.copy(distribution)
        twin.base_dist = without_cancellation(distribution.base_dist)
    return twin
