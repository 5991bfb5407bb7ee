"""The covariates' part of the predictor. No product forms a cells-by-covariates matrix."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.design import ColumnMoments
from vista_jax.models.gravity.cells import Calendar
from vista_jax.models.gravity.covariates import Block
from vista_jax.models.gravity.lag import Windows, filter_derivative, lag_weights
from vista_jax.models.sites import pytree


def sum_like(values: Any, block: Any) -> Any:
    """Sums values on the grid over the axes on which a block does not depend."""
    return values.sum(tuple(a for a in range(3) if block.shape[a] == 1), keepdims=True)


def _products(arrays: Sequence[Array], vector: Array) -> Any:
    parts = jnp.split(vector, np.cumsum([array.shape[-1] for array in arrays[:-1]], dtype=int))
    return sum(array @ part for array, part in zip(arrays, parts, strict=True))


@pytree
class Design:
    """Standardised covariates, level by level in the order of the coefficients.

    A level is daily, or an array of shape (periods, origins, destinations, covariates) with a
    length of one on the axes that it does not depend on.
    """

    levels: tuple[Array | Windows, ...]

    def at(self, lag: Array) -> Design:
        """Filters the daily levels with a shift and a width. The products need this done."""
        daily = (isinstance(level, Windows) for level in self.levels)
        pairs = zip(self.levels, daily, strict=True)
        return Design(
            tuple(filter_derivative(0, lag, x) if is_daily else x for x, is_daily in pairs)
        )

    def slopes(self, lag: Array) -> tuple[Design, ...]:
        """Returns the derivatives of the covariates in the shift and in the width."""
        both = [
            filter_derivative(1, lag, x)
            if isinstance(x, Windows)
            else jnp.zeros((1, 2, 1, 1, x.shape[-1]), x.dtype)
            for x in self.levels
        ]
        return tuple(Design(tuple(level[:, i] for level in both)) for i in range(2))

    def dot(self, coef: Array) -> Array:
        """Returns `X @ coef`, in a shape that broadcasts to the grid."""
        return _products(jax.tree.leaves(self), coef)

    def square_dot(self, variance: Array) -> Array:
        """Returns `(X * X) @ variance`, in a shape that broadcasts to the grid."""
        return _products([level**2 for level in jax.tree.leaves(self)], variance)

    def square_sums(self, weights: Array) -> Array:
        """Returns `weights @ (X * X)`, for weights on the grid."""
        levels = jax.tree.leaves(self)
        return jnp.concatenate([jnp.tensordot(sum_like(weights, x), x**2, 3) for x in levels])


def by_period(block: Block, calendar: Calendar | None, lag: tuple[float, float]) -> np.ndarray:
    """Returns a block's values for each period, filtering it if it is daily."""
    if block.first_day is None or calendar is None:
        return block.values
    start, end = calendar.start - block.first_day, calendar.end - block.first_day
    weights = np.asarray(lag_weights(len(block.values), start, end, *lag), float)
    return np.tensordot(weights / weights.sum(axis=1, keepdims=True), block.values, 1)


def standardise(
    blocks: Sequence[Block], calendar: Calendar | None, observed: np.ndarray, lag: Any, reach: int
) -> tuple[Design, ColumnMoments, np.ndarray]:
    """Centres and scales over the observed cells. Also flags the cells that have every covariate.

    With a `lag` of None, daily covariates become their plain means over each period.
    """
    levels, moments, known = [], [], np.ones(observed.shape, bool)
    for block in blocks:
        values = by_period(block, calendar, lag or (0.0, 1e-3))
        known &= np.isfinite(values).all(axis=-1)
        share = sum_like(observed, values).ravel() / observed.sum()
        rows = values.reshape(share.size, -1)[share > 0]
        centre = rows[0] + share[share > 0] @ (rows - rows[0])
        sd = np.sqrt(share[share > 0] @ (rows - centre) ** 2)
        varies = sd > 1e-12 * np.abs(centre)  # The filter's rounding moves a constant a little.
        moments.append((centre, varies / np.where(varies, sd, 1)))
        if lag is None or calendar is None or block.first_day is None:
            levels.append(np.nan_to_num((values - centre) * moments[-1][1]))
        else:
            daily = np.nan_to_num((block.values - centre) * moments[-1][1])
            start, end = calendar.start - block.first_day, calendar.end - block.first_day
            levels.append(Windows.cut(daily, start, end, reach))
    return (
        Design(tuple(levels)),
        ColumnMoments(*map(np.concatenate, zip(*moments, strict=True))),
        known,
    )
