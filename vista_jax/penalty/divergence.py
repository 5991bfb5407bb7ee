"""Divergences from the variational factors to their priors (Section 3)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def nonsmooth_kl(location: ArrayLike, scale: ArrayLike, lam: ArrayLike, tau: ArrayLike) -> Array:
    """Returns `tau*lam*(scale + |location|) - log(tau*lam*scale) - 1`.

    This surrogate has the kink that gives exact zeros. It exceeds `laplace_kl` by at most
    `tau * lam * scale`, and equals it at a location of zero.
    """
    rate = jnp.multiply(tau, lam)
    return rate * (scale + jnp.abs(location)) - jnp.log(rate * scale) - 1


def laplace_kl(location: ArrayLike, scale: ArrayLike, lam: ArrayLike, tau: ArrayLike) -> Array:
    """Returns the KL divergence from `Laplace(location, scale)` to `Laplace(0, 1/(tau*lam))`.

    It is `tau*lam*(scale*exp(-|location|/scale) + |location|) - log(tau*lam*scale) - 1`.
    """
    gap = jnp.multiply(tau, lam) * scale * jnp.expm1(-jnp.abs(location) / scale)
    return nonsmooth_kl(location, scale, lam, tau) + gap


def normal_cross_entropy(
    mean: ArrayLike, sd: ArrayLike, prior_mean: ArrayLike, prior_sd: ArrayLike
) -> Array:
    """Returns `-E[log N(x; prior_mean, prior_sd)]` for any `x` of the given mean and sd.

    Less the entropy of a normal factor, this is the KL divergence between two normals, and so
    between two log-normals or two logit-normals.
    """
    second_moment = jnp.square(jnp.subtract(mean, prior_mean)) + jnp.square(sd)
    return (
        second_moment / (2 * jnp.square(prior_sd)) + jnp.log(prior_sd) + math.log(2 * math.pi) / 2
    )
