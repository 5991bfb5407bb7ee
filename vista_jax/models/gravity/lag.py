"""The flattened Gaussian filter that turns daily series into one value for each period."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vista_jax.models.sites import pytree, static

# A run of periods spans about this many times the largest shift. Shorter runs repeat more days.
_RUN_REACHES = 6
# Windows come in few lengths, so that similar calendars share a compiled program.
_WINDOW_STEP = 64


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
    return jnp.tensordot(weights, daily, 1, precision="highest")


@pytree
class Windows:
    """Daily series cut into overlapping windows, each of which serves a run of periods.

    Attributes:
        daily: Of shape `(windows, days, ...)`.
        start: The first day of each period within its window, of shape `(windows, run)`.
        end: Likewise the last.
        periods: The number of periods. The last run may be padded.
    """

    daily: Array
    start: Array
    end: Array
    periods: int = static()

    @classmethod
    def cut(cls, daily: np.ndarray, start: np.ndarray, end: np.ndarray, reach: int) -> Windows:
        """Keeps `2 * reach` days or more before each run and `reach` after, if there are any."""
        run = int(np.clip(_RUN_REACHES * reach * start.size // len(daily), 1, start.size))
        index = np.minimum(np.arange(-(-start.size // run) * run), start.size - 1).reshape(-1, run)
        first = start[index].min(axis=1) - 2 * reach
        needed = np.max(end[index].max(axis=1) + reach + 1 - first)
        length = min(-(-needed // _WINDOW_STEP) * _WINDOW_STEP, len(daily))
        first = np.clip(first, 0, len(daily) - length)[:, None]
        days: Any = (1.0 * (day[index] - first) for day in (start, end))
        return cls(daily[first + np.arange(length)], *days, periods=start.size)  # type: ignore[arg-type, misc]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def filter_derivative(order: int, lag: Array, windows: Windows) -> Array:
    """Returns a derivative of `lag_filter` in `lag = [shift, width]`; the data are constants.

    Its own derivative is the next one, computed once at the point. Hessian-vector products then
    read arrays with one row for each period, and never the daily series.
    """
    count, days, *shape = windows.daily.shape

    def weights(at: Array) -> Array:
        return lag_weights(days, windows.start.ravel(), windows.end.ravel(), *at)

    derivative: Callable[[Array], Array] = weights
    for _ in range(order):
        derivative = jax.jacfwd(derivative)
    stacked = derivative(lag).reshape(count, -1, days, 2**order)
    daily = windows.daily.reshape(count, days, -1)
    filtered = jnp.einsum("wpdk,wdc->wpkc", stacked, daily, precision="highest")
    return filtered.reshape(-1, *[2] * order, *shape)[: windows.periods]


@filter_derivative.defjvp
def _filter_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slopes = filter_derivative(order + 1, *primals)
    change = tangents[0][0] * slopes[:, 0] + tangents[0][1] * slopes[:, 1]
    return filter_derivative(order, *primals), change
