"""A model of rows with heavy tails, for the pilot fit to score supports by.

Clipping the response tames its outliers, but also the strong terms, and it leaves every outlier
that lies within the response's own range. Least squares on it may then rank a false support above
the true one. Here the residuals follow Student's t, with a scale for each support.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Between a Cauchy and a usual Student's t. The supports found hardly change from 1 to 3.
DEGREES = 2.0
# The misfit bends, on average, by this share of what least squares would at the same variance.
BEND = (DEGREES + 1) / (DEGREES + 3)
# The response is coded in median distances. These bounds keep the squares within float32.
_LEAST_VARIANCE, _FARTHEST = 1e-6, 1e6


class Spread(NamedTuple):
    """The square of the t distribution's scale."""

    variance: Array


class Outlying(NamedTuple):
    """The rows of a real response. The methods take their residuals from its clipped values.

    Attributes:
        cut: What the clipping took from each value.
        weights: Frequency weights.
    """

    cut: Array
    weights: Array

    @property
    def room(self) -> Array:
        """The number of rows that can be overfitted."""
        return jnp.sum(self.weights)

    def first_noise(self, mean_square: Array) -> Spread:
        """Returns a start for `updated`, given the mean square of the residuals."""
        return Spread(jnp.maximum(mean_square, _LEAST_VARIANCE))

    def _restored(self, residual: Array, noise: Spread) -> tuple[Array, Array]:
        """Returns each whole residual, and the denominator of its density."""
        whole = residual + jnp.clip(self.cut, -_FARTHEST, _FARTHEST)
        return whole, DEGREES * noise.variance + whole**2

    def misfit(self, residual: Array, noise: Spread) -> Array:
        """Returns minus twice the log-likelihood, up to a constant."""
        below = self._restored(residual, noise)[1]
        return self.weights @ ((DEGREES + 1) * jnp.log(below) - DEGREES * jnp.log(noise.variance))

    def slopes(self, residual: Array, noise: Spread) -> Array:
        """Returns the derivative of the log-likelihood by each row's predictor."""
        whole, below = self._restored(residual, noise)
        return self.weights * (DEGREES + 1) * whole / below

    def updated(self, residual: Array, noise: Spread) -> Spread:
        """Takes a step towards the most likely scale."""
        whole, below = self._restored(residual, noise)
        # Dividing by the sum of these, and not by the rows, has EM's fixed point and is faster.
        trust = self.weights / below
        return Spread(jnp.maximum(trust @ whole**2 / jnp.sum(trust), _LEAST_VARIANCE))
