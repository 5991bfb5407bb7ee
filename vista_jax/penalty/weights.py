"""The penalties that the optimisers can apply. A new penalty is one more class like these."""

import dataclasses
import math
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from vista_jax.penalty.hyperprior import (
    LOG_LAM_LIMIT,
    Hyperprior,
    check_hyperprior,
    rho_derivatives,
)
from vista_jax.penalty.profile import joint_penalty
from vista_jax.penalty.prox import prox_varl1, soft_threshold

# Half of the bound on `tau**2 * step_x * step_lam` beyond which the proximal cost is not convex.
_COUPLING = 0.5


class Penalty(Protocol):
    """A penalty on the size of a coefficient, with one weight `lam` that the optimiser stores.

    Methods act entry by entry. `size` is `|x|`, or the root mean square of a group. The penalty's
    slope in `size` must be `tau * lam` at a stationary point. `margin` is a constant added to the
    size; it is zero except in the Sparse Bayesian Lasso.
    """

    @property
    def initial(self) -> Any:
        """The first weights: a number, or a pytree prefix of the parameters."""

    def value(self, size: Array, lam: Array, tau: Array) -> Array:
        """Returns the penalty."""

    def prox(
        self, size: Array, lam: Array, step_size: Array, tau: Array, margin: Array
    ) -> tuple[Array, Array]:
        """Returns the new size and weight, given the size after the gradient step."""

    def residual(self, size: Array, lam: Array, tau: Array) -> Array:
        """Returns the scale-free distance of the weight from stationarity."""


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedWeights:
    """The paper's penalty, `tau*lam*|x| - log(lam) - log p(lam)`, minimised over `lam` too.

    Attributes:
        hyperprior: The distribution `p`, on the positive reals. None means `HalfCauchy(1)`.
        rate: The largest fraction, below 1, by which a weight changes in one step. None gives a
            weight the step size of its coefficient, as the paper does; a weight can then land on
            zero, so use it only under `trust_region`.
        initial: The first weights: a number, or a pytree prefix of the parameters.
    """

    hyperprior: Hyperprior = None
    rate: float | None = 0.5
    initial: Any = 1.0

    def __post_init__(self) -> None:
        check_hyperprior(self.hyperprior)
        if isinstance(self.rate, int | float) and not 0 < self.rate < 1:
            raise ValueError(f"rate must lie between 0 and 1; got {self.rate}.")

    def value(self, size: Array, lam: Array, tau: Array) -> Array:
        return joint_penalty(tau * size, lam, self.hyperprior)

    def prox(
        self, size: Array, lam: Array, step_size: Array, tau: Array, margin: Array
    ) -> tuple[Array, Array]:
        first, second = rho_derivatives(lam, self.hyperprior)
        push = tau * margin + first
        if self.rate is None:
            return prox_varl1(size, lam - step_size * (push - 1 / lam), step_size, step_size, tau)
        # Relative to `lam`, the step is bounded by the curvature, by the distance that it would
        # travel, and by the convexity of the proximal cost. `stiffness` is its reciprocal.
        strength, pressure = tau * lam, lam * push
        resting = jnp.maximum(1 + lam * lam * jnp.maximum(second, 0), jnp.abs(pressure)) / self.rate
        coupling = strength**2 * step_size
        moving = jnp.maximum(resting, (strength * size + pressure) / self.rate)
        stiffness = jnp.maximum(moving, coupling / _COUPLING)
        # This is the convex case of `prox_varl1` with a single division, which saves passes over
        # memory. At a zero the weight is coupled to nothing, and takes its full step if that keeps
        # the zero.
        threshold, slope = strength * step_size, 1 - pressure
        zeroed, held = (threshold * (k + slope) >= size * k for k in (stiffness, resting))
        change = jnp.where(zeroed, slope, slope - strength * (size - threshold))
        change = jnp.where(lam < math.exp(LOG_LAM_LIMIT), change, jnp.minimum(change, 0))
        resistance = jnp.where(zeroed, jnp.where(held, resting, stiffness), stiffness - coupling)
        lam += lam * change / resistance
        return soft_threshold(size, tau * step_size * lam), lam

    def residual(self, size: Array, lam: Array, tau: Array) -> Array:
        return jnp.abs(lam * (tau * size + rho_derivatives(lam, self.hyperprior)[0]) - 1)


@dataclasses.dataclass(frozen=True, eq=False)
class FixedWeights:
    """The penalty `tau * weights * |x|`: the lasso, or with given weights the adaptive lasso.

    Attributes:
        weights: A number, or a pytree prefix of the parameters. A group takes the mean of its own.
    """

    weights: Any = 1.0

    @property
    def initial(self) -> Any:
        return self.weights

    def value(self, size: Array, lam: Array, tau: Array) -> Array:
        return jnp.where(size > 0, tau * lam * size, 0)  # An infinite weight holds a zero.

    def prox(
        self, size: Array, lam: Array, step_size: Array, tau: Array, margin: Array
    ) -> tuple[Array, Array]:
        return soft_threshold(size, jnp.where(step_size * tau > 0, step_size * tau * lam, 0)), lam

    def residual(self, size: Array, lam: Array, tau: Array) -> Array:
        return jnp.zeros_like(lam)
