"""The covariates' part of the predictor. No product forms a cells-by-covariates matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.design import ColumnMoments
from vista_jax.models.gravity.cells import Calendar
from vista_jax.models.gravity.covariates import Block
from vista_jax.models.gravity.lag import filter_derivative, lag_filter, lag_weights
from vista_jax.models.sites import pytree

_SCAN_SHIFTS = 14
_SCAN_WIDTHS = (1 / 16, 1 / 6)  # As shares of the largest shift.
_SCAN_TERMS = 5


def sum_like(values: Any, block: Any) -> Any:
    """Sums values on the grid over the axes on which a block does not depend."""
    return values.sum(tuple(a for a in range(3) if block.shape[a] == 1), keepdims=True)


@pytree
class Level:
    """Standardised covariates at one level. If `start` is given, the first axis is days."""

    values: Array
    start: Array | None = None
    end: Array | None = None

    def dot(self, coef: Array, lags: Array) -> Array:
        """Returns their part of the predictor for each row of `lags`, a shift and a width."""
        # The filter is linear, so it can act on the one combined series.
        series, start, end = self.values @ coef, self.start, self.end
        if start is None or end is None:
            return series[None]
        return jax.vmap(lambda lag: lag_filter(series, start, end, *lag))(lags)

    def squares(self, lag: Array) -> Array:
        """Returns the squares of the covariates, by period."""
        if self.start is None or self.end is None:
            return self.values**2
        return filter_derivative(0, lag, self.values, self.start, self.end) ** 2


@pytree
class Design:
    """All the levels, in the order of the coefficients."""

    levels: tuple[Level, ...]

    def _split(self, vector: Array) -> Iterator[tuple[Level, Array]]:
        ends = np.cumsum([level.values.shape[-1] for level in self.levels])
        return zip(self.levels, jnp.split(vector, ends[:-1]), strict=True)

    def dot(self, coef: Array, lags: Array) -> Array:
        """Returns `X @ coef` for each lag, in a shape that broadcasts to (lags, *grid)."""
        return sum(level.dot(part, lags) for level, part in self._split(coef))  # type: ignore[return-value]

    def square_dot(self, variance: Array, lag: Array) -> Array:
        """Returns `(X * X) @ variance`, in a shape that broadcasts to the grid."""
        return sum(level.squares(lag) @ part for level, part in self._split(variance))  # type: ignore[return-value]

    def square_sums(self, weights: Array, lag: Array) -> Array:
        """Returns `weights @ (X * X)`, for weights on the grid."""
        squares = [level.squares(lag) for level in self.levels]
        return jnp.concatenate([jnp.tensordot(sum_like(weights, s), s, 3) for s in squares])


def _by_period(block: Block, calendar: Calendar | None, lag: tuple[float, float]) -> np.ndarray:
    if block.first_day is None or calendar is None:
        return block.values
    start, end = calendar.start - block.first_day, calendar.end - block.first_day
    weights = np.asarray(lag_weights(len(block.values), start, end, *lag), float)
    return np.tensordot(weights / weights.sum(axis=1, keepdims=True), block.values, 1)


def scan_lags(
    blocks: Sequence[Block], calendar: Calendar, flows: np.ndarray, observed: np.ndarray, reach: int
) -> tuple[float, float]:
    """Returns the shift and width, on a coarse grid, at which indicators best track the log flows.

    The likelihood can have many modes in the shift, so the solver must start near the right one.
    """
    rates = np.log1p(flows) - np.log1p(flows).sum(0) / np.maximum(observed.sum(0), 1)

    def evidence(lag: tuple[float, float]) -> float:
        scores = []
        for block in (block for block in blocks if block.first_day is not None):
            values = np.nan_to_num(_by_period(block, calendar, lag))
            values = (values - values.mean(axis=0)).reshape(-1, values.shape[-1])
            target = sum_like(rates * observed, block.values[:, ..., 0]).ravel()
            spread = np.mean(values**2, axis=0) * (target @ target)
            scores.extend((target @ values) ** 2 / np.where(spread > 0, spread, np.inf))
        return sum(sorted(scores)[-_SCAN_TERMS:])

    shifts = np.unique(np.round(np.linspace(0, 0.9 * reach, _SCAN_SHIFTS)).clip(0, reach - 1))
    return max(((float(s), w * reach) for s in shifts for w in _SCAN_WIDTHS), key=evidence)


def standardise(
    blocks: Sequence[Block], calendar: Calendar | None, observed: np.ndarray, lag: Any
) -> tuple[Design, ColumnMoments, np.ndarray]:
    """Centres and scales over the observed cells. Also flags the cells that have every covariate.

    With a `lag` of None, daily covariates become their plain means over each period.
    """
    levels, moments, known = [], [], np.ones(observed.shape, bool)
    for block in blocks:
        values = _by_period(block, calendar, lag or (0.0, 1e-3))
        known &= np.isfinite(values).all(axis=-1)
        share = sum_like(observed, values).ravel() / observed.sum()
        rows = values.reshape(share.size, -1)[share > 0]
        centre = rows[0] + share[share > 0] @ (rows - rows[0])
        sd = np.sqrt(share[share > 0] @ (rows - centre) ** 2)
        varies = sd > 1e-12 * np.abs(centre)  # The filter's rounding moves a constant a little.
        moments.append((centre, varies / np.where(varies, sd, 1)))
        days: tuple[Any, ...] = ()
        if lag is not None and calendar is not None and block.first_day is not None:
            values = block.values
            days = tuple(1.0 * (day - block.first_day) for day in (calendar.start, calendar.end))
        levels.append(Level(np.nan_to_num((values - centre) * moments[-1][1], posinf=0), *days))
    return Design(tuple(levels)), ColumnMoments(*map(np.concatenate, zip(*moments, strict=True))), known
