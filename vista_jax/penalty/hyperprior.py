"""The hyperprior on the penalty weights, and a minimiser for functions of one weight."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

type Hyperprior = dist.Distribution | None

# Weights stay within exp(+-40). Their squares then fit in float32, and a runaway ends.
LOG_LAM_LIMIT = 40.0
_LARGEST_LOG_STEP = 2.0
_MAX_NEWTON_STEPS = 60


def check_hyperprior(hyperprior: Any) -> None:
    """Raises unless `hyperprior` is None or a scalar NumPyro distribution on the positive reals."""
    if hyperprior is None:
        return
    example = "such as numpyro.distributions.Exponential(1.0)"
    if not isinstance(hyperprior, dist.Distribution):
        raise TypeError(
            f"hyperprior must be a NumPyro distribution, {example}; got {hyperprior!r}."
        )
    # ImproperUniform wraps even a scalar support as an independent one.
    support = getattr(hyperprior.support, "base_constraint", hyperprior.support)
    lower = getattr(support, "lower_bound", None)
    from_zero = isinstance(lower, jax.core.Tracer) or (lower is not None and np.all(lower == 0))
    declared = support is not None and not isinstance(support, type(constraints.dependent))
    if hyperprior.shape() != () or (
        declared and (not from_zero or hasattr(support, "upper_bound"))
    ):
        raise ValueError(
            f"hyperprior must be a scalar distribution on the positive reals, {example}; got "
            f"{type(hyperprior).__name__} with support {support} and shape {hyperprior.shape()}."
        )


def rho(lam: Array, hyperprior: Hyperprior) -> Array:
    """Returns the paper's `rho(lam) = -log p(lam)`. None stands for `HalfCauchy(1)`."""
    if hyperprior is None:
        # Written out because the default is traced in every solver, and NumPyro's is slow to trace.
        return jnp.log1p(lam * lam) - float(np.log(2 / np.pi))
    unchecked = copy.copy(hyperprior)
    unchecked._validate_args = False
    return -jnp.broadcast_to(unchecked.log_prob(lam), lam.shape).astype(lam.dtype)


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Returns the first two derivatives of a function that acts entry by entry."""
    ones = jnp.ones_like(x)
    return jax.jvp(lambda at: jax.jvp(function, (at,), (ones,))[1], (x,), (ones,))


def rho_derivatives(lam: Array, hyperprior: Hyperprior) -> tuple[Array, Array]:
    """Returns `rho'(lam)` and `rho''(lam)`."""
    if hyperprior is None:
        inverse = 1 / (1 + lam * lam)
        return 2 * lam * inverse, 2 * inverse * (2 * inverse - 1)
    return derivatives(lambda at: rho(at, hyperprior), lam)


def balance_weight(
    pull: Callable[[Array], tuple[Array, Array]], start: Array, hyperprior: Hyperprior
) -> Array:
    """Minimises `cost(lam) + rho(lam)` entry by entry, by Newton's method in `log(lam)`.

    Args:
        pull: Maps `lam` to the first two derivatives of the cost in `log(lam)`.
        start: A positive first guess.
        hyperprior: The distribution that gives `rho`.

    Returns:
        The minimiser. Where the cost falls without end, it is a limit of the allowed range.
    """
    low, high = float(np.exp(-LOG_LAM_LIMIT)), float(np.exp(LOG_LAM_LIMIT))
    # Newton's method squares its error, so a step this small leaves only rounding error.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lam, _, count = carry
        first, second = rho_derivatives(lam, hyperprior)
        slope, bend = pull(lam)
        slope, bend = slope + lam * first, bend + lam * (first + lam * second)
        step = -slope / jnp.maximum(bend, jnp.abs(slope) / _LARGEST_LOG_STEP + low**2)
        new = jnp.clip(lam * jnp.exp(step), low, high)
        return new, jnp.any(jnp.abs(new - lam) > tolerance * lam), count + 1

    initial = (jnp.clip(start, low, high), jnp.array(True), jnp.array(0))
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < _MAX_NEWTON_STEPS), improve, initial)[0]


def runs_away(hyperprior: Hyperprior) -> Array:
    """Whether the weight of a zero coefficient has no finite, positive optimum (Supp. 4)."""
    if hyperprior is None:
        return jnp.array(False)
    ends = jnp.exp(jnp.array([-0.5, 0.5]) * LOG_LAM_LIMIT)
    slope = ends * rho_derivatives(ends, hyperprior)[0] - 1
    flat = 1e-4  # The prior 1/lam has a slope of zero, but for rounding.
    return ~((slope[0] < -flat) & (slope[1] > flat))
