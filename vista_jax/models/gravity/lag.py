"""The flattened Gaussian filter that turns daily series into one value for each period."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def lag_weights(days: int, start: Any, end: Any, shift: Any, width: Any) -> Array:
    """Returns the weight of each day in each period, with shape `(periods, days)`."""
    moved = jnp.arange(days) + shift
    outside = jnp.maximum(start[:, None] - moved, 0) + jnp.maximum(moved - end[:, None], 0)
    return jax.nn.softmax(-((outside / width) ** 2) / 2, axis=1)


def lag_filter(
    daily: ArrayLike, start: ArrayLike, end: ArrayLike, shift: ArrayLike, width: ArrayLike
) -> Array:
    """Averages daily series over each period, moved back by `shift` days (Supp. 5, corrected).

    A day has weight 1 inside the shifted period, and `exp(-d**2 / (2 * width**2))` at `d` days
    outside it. The weights are normalised over the days that are given, so the series should begin
    well before the first period. The result is differentiable in `shift` and `width`.

    Args:
        daily: Values of shape `(days, ...)`, on consecutive days numbered from 0.
        start: The first day of each period.
        end: The last day of each period, inclusive.
        shift: How many days the cause comes before the effect.
        width: How fast the weight falls, in days.

    Returns:
        Values of shape `(periods, ...)`.
    """
    daily = jnp.asarray(daily)
    weights = lag_weights(len(daily), jnp.asarray(start), jnp.asarray(end), shift, width)
    return jnp.tensordot(weights, daily, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def filter_derivative(order: int, lag: Array, daily: Array, start: Array, end: Array) -> Array:
    """Returns a derivative of `lag_filter` in `lag = [shift, width]`; the data are constants.

    Its own derivative is the next one, computed once at the point. Hessian-vector products then
    read arrays with one row for each period, and never the daily series.
    """
    weights: Callable[[Array], Array] = lambda at: lag_weights(len(daily), start, end, *at)  # noqa: E731
    for _ in range(order):
        weights = jax.jacfwd(weights)
    return jnp.tensordot(jnp.moveaxis(weights(lag), (0, 1), (-2, -1)), daily, 1)


@filter_derivative.defjvp
def _filter_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slopes = filter_derivative(order + 1, *primals)
    change = tangents[0][0] * slopes[0] + tangents[0][1] * slopes[1]
    return filter_derivative(order, *primals), change
