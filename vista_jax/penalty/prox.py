"""Proximal operators of the l1 and group penalties with a learned weight (Theorem 1)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vista_jax.penalty.groups import safe_sqrt


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Returns `sign(x) * max(|x| - threshold, 0)`, the proximal operator of a fixed weight."""
    return x - jnp.clip(x, -threshold, threshold)


def _prox_scalar(
    x: Array, lam: Array, step_x: Array, step_lam: Array, tau: Array
) -> tuple[Array, Array]:
    size = jnp.abs(x)
    coupling = (tau * step_x) * (tau * step_lam)
    convex = coupling < 1
    # The unused branch must stay finite, or its NaN derivative leaks through `where`.
    interior = jnp.maximum(lam - tau * step_lam * size, 0) / jnp.where(convex, 1 - coupling, 1)
    zeroed = (lam > 0) & jnp.where(
        convex, tau * step_x * lam >= size, lam * step_x * lam > size * step_lam * size
    )
    new_lam = jnp.where(zeroed, lam, jnp.where(convex, interior, 0))
    return jnp.where(zeroed, 0, soft_threshold(x, tau * step_x * new_lam)), new_lam


def prox_varl1(
    x: ArrayLike, lam: ArrayLike, step_x: ArrayLike, step_lam: ArrayLike, tau: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """The proximal operator of `tau * lam * |x|` in both `x` and `lam` (Theorem 1).

    Minimises `tau*l*|u| + (u - x)**2 / (2*step_x) + (l - lam)**2 / (2*step_lam)` over `u` and
    `l >= 0`. The cost is convex when `tau**2 * step_x * step_lam < 1`. Beyond that, one of `u` and
    `l` is zero and the other is unchanged; a tie keeps `x`. All five arguments broadcast.

    Args:
        x: Coefficients.
        lam: Penalty weights.
        step_x: Step sizes of the coefficients.
        step_lam: Step sizes of the weights.
        tau: Strength of the penalty.

    Returns:
        The minimisers `(u, l)`, in the floating dtype of `x` and `lam`.

    Examples:
        >>> import vista_jax as vj
        >>> x, lam = vj.prox_varl1(1.5, 1.0, step_x=0.5, step_lam=0.4)
        >>> round(float(x), 4), round(float(lam), 4)
        (1.25, 0.5)
    """
    dtype = jnp.result_type(jnp.asarray(x), jnp.asarray(lam), float)
    arguments = (jnp.asarray(value, dtype) for value in (x, lam, step_x, step_lam, tau))
    return jnp.vectorize(_prox_scalar)(*jnp.broadcast_arrays(*arguments))


def prox_group_varl1(
    x: ArrayLike, lam: ArrayLike, step_x: ArrayLike, step_lam: ArrayLike, tau: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """The proximal operator of `tau * lam * norm(x)`, for groups along the last axis of `x`.

    The minimiser keeps the direction of `x`, so its length and weight are `prox_varl1` of the norm.

    Args:
        x: Groups of coefficients, of shape `(..., members)`.
        lam: One weight for each group, of shape `(...)`.
        step_x: One step size for the coefficients of each group.
        step_lam: Step sizes of the weights.
        tau: Strength of the penalty.

    Returns:
        The new coefficients and the new weights.
    """
    x = jnp.asarray(x)
    norm = safe_sqrt(jnp.sum(x * x, axis=-1))
    new_norm, new_lam = prox_varl1(norm, lam, step_x, step_lam, tau)
    return x * (new_norm / jnp.where(norm > 0, norm, 1))[..., None], new_lam
