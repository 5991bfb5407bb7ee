"""NumPyro's count distributions, with draws that stay right at any mean.

`jax.random.poisson` works in float32 whatever it is given. From a mean of about ten million its
draws have the wrong spread, and without x64 they stop at 2**31. These draws are floats instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

# Above this mean, a normal with the Poisson's skew is within 1e-5 of its distribution function.
_LARGE = 1e4


def _poisson(key: Array, mean: Array) -> Array:
    keys, small = jax.random.split(key), mean <= _LARGE
    exact = jax.random.poisson(keys[0], jnp.where(small, mean, 0))
    score = jax.random.normal(keys[1], mean.shape, mean.dtype)
    # The cap lets a mean that has overflowed give infinity, and not NaN.
    sd = jnp.sqrt(jnp.minimum(mean, jnp.finfo(mean.dtype).max))
    return jnp.where(small, exact, jnp.round(mean + (sd * score + (score**2 - 1) / 6)))


class Poisson(dist.Poisson):
    """The Poisson distribution."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _poisson(key, jnp.broadcast_to(self.rate, self.shape(sample_shape)))


class NegativeBinomial(dist.NegativeBinomialLogits):
    """The negative binomial distribution, by its failures and logits."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        mixing, counting = jax.random.split(key)
        means = dist.Gamma(self.concentration, self.rate).sample(mixing, sample_shape)
        return _poisson(counting, jnp.asarray(means))
