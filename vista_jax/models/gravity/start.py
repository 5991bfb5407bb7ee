"""Rough estimates from which the solver starts."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from vista_jax.models.gravity.cells import AXES, Calendar
from vista_jax.models.gravity.covariates import Block
from vista_jax.models.gravity.design import by_period, sum_like

_SWEEPS = 4
_LOG_DISPERSIONS = np.arange(-2.0, 10.0, 0.5)
_SCAN_SHIFTS = 14
_SCAN_WIDTHS = (1 / 16, 1 / 6)  # As shares of the largest shift.
_SCAN_TERMS = 5


def first_estimates(
    counts: np.ndarray, observed: np.ndarray, lengths: np.ndarray, axes: Collection[str]
) -> dict[str, Any]:
    """Fits the effects to the margins, and the dispersion to the share of zeros."""
    mean = observed * lengths * counts.sum() / np.sum(observed * lengths)
    # Adding one typical count to each margin keeps an empty one finite.
    typical, effects = np.median(counts[counts > 0]), dict.fromkeys(axes, 0.0)
    for axis in list(axes) * _SWEEPS:
        others = tuple(i for i, name in enumerate(AXES) if name != axis)
        seen, expected = (x.sum(others, keepdims=True) + typical for x in (counts, mean))
        change = np.log(seen / expected)
        mean, effects[axis] = mean * np.exp(change), effects[axis] + change.ravel()
    start: dict[str, Any] = {"intercept": sum(np.mean(values) for values in effects.values())}
    for axis, values in effects.items():
        start[f"{axis}_effect"] = values - np.mean(values)
        start[f"{axis}_variance"] = np.log(np.var(values) + 0.1)

    def mismatch(log_dispersion: float) -> float:
        failures = lengths * np.exp(-log_dispersion)
        return abs(np.sum(observed * ((1 + mean / failures) ** -failures - (counts == 0))))

    return start | {"dispersion": min(_LOG_DISPERSIONS, key=mismatch)}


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
            values = np.nan_to_num(by_period(block, calendar, lag))
            values = (values - values.mean(axis=0)).reshape(-1, values.shape[-1])
            target = sum_like(rates * observed, block.values).ravel()
            spread = np.mean(values**2, axis=0) * (target @ target)
            scores.extend((target @ values) ** 2 / np.where(spread > 0, spread, np.inf))
        return sum(sorted(scores)[-_SCAN_TERMS:])

    shifts = np.unique(np.round(np.linspace(0, 0.9 * reach, _SCAN_SHIFTS)).clip(0, reach - 1))
    return max(((float(s), w * reach) for s in shifts for w in _SCAN_WIDTHS), key=evidence)
