"""A model of log counts in which a zero is an upper bound, for the pilot fit to score supports by.

Least squares takes a zero for a value. It then pays for a predictor far below it, which the counts
allow, and for one far above it, which an excess zero explains. Here the log count is normal about
the predictor, and is seen as a zero when it falls below a bound, or by chance. Each round replaces
the residuals by working ones, as EM does, so the weights of the least squares never change.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

# On the scale of log(y + 0.5), the bound lies half way from a zero to a one.
_BOUND = math.log(3) / 2
# The prior on the share of excess zeros counts as this many rows.
_PRIOR_ROWS = 50.0
# The variance, relative to what the rows' precisions imply, stays above this.
_LEAST_VARIANCE = 1e-2


class Noise(NamedTuple):
    """The variance of a row of unit precision, and the share of excess zeros."""

    variance: Array
    excess: Array


class Censored(NamedTuple):
    """The rows of a count response. The methods take their residuals from `log(y + 0.5)`.

    Attributes:
        zero: Which counts are zero.
        weights: Frequency weights.
        precision: Each row's precision, up to a common factor.
        prior_excess: The share of excess zeros to expect, which must be above zero.
    """

    zero: Array
    weights: Array
    precision: Array
    prior_excess: float

    @property
    def room(self) -> Array:
        """The number of rows that can be overfitted. A bound hardly can."""
        return self.weights @ ~self.zero

    def first_noise(self, mean_square: Array) -> Noise:
        """Returns a start for `updated`, given the mean square of the residuals."""
        variance = jnp.maximum(mean_square, _LEAST_VARIANCE)
        return Noise(variance, jnp.full_like(variance, self.prior_excess))

    def _standardised(self, residual: Array, noise: Noise) -> tuple[Array, Array, Array]:
        """Returns each value or bound in standard deviations, a zero's chance, and its pull."""
        z = (residual + _BOUND * self.zero) * jnp.sqrt(self.precision / noise.variance)
        chance = noise.excess + (1 - noise.excess) * norm.cdf(z)
        return z, chance, jnp.where(self.zero, -(1 - noise.excess) * norm.pdf(z) / chance, z)

    def misfit(self, residual: Array, noise: Noise) -> Array:
        """Returns minus twice the log-likelihood, up to a constant."""
        z, chance, _ = self._standardised(residual, noise)
        seen = z**2 + jnp.log(noise.variance) - 2 * jnp.log1p(-noise.excess)
        return self.weights @ jnp.where(self.zero, -2 * jnp.log(chance), seen)

    def slopes(self, residual: Array, noise: Noise) -> Array:
        """Returns the derivative of the log-likelihood by each row's predictor."""
        pull = self._standardised(residual, noise)[2]
        return self.weights * pull * jnp.sqrt(self.precision / noise.variance)

    def updated(self, residual: Array, noise: Noise) -> Noise:
        """Takes a step towards the most probable noise."""
        z, chance, pull = self._standardised(residual, noise)
        # The slope by the variance is a difference of these two, so their ratio is the step.
        widen = self.weights @ jnp.maximum(pull * z, 0)
        narrow = self.weights @ (jnp.maximum(-pull * z, 0) + ~self.zero)
        variance = jnp.fmax(noise.variance * widen / narrow, _LEAST_VARIANCE)
        excess = self.weights @ (self.zero * noise.excess / chance)
        rows = jnp.sum(self.weights) + _PRIOR_ROWS
        return Noise(variance, (excess + _PRIOR_ROWS * self.prior_excess) / rows)
