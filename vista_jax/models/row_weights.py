"""Reading a `glm`'s weights, which count rows."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from vista_jax.models.checks import as_vector, is_concrete, refuse

# How far the weights' sum may lie from their effective sample size, either way. A Bayesian
# bootstrap is at about twice it, and a kernel or a decay at half of it or more.
_MOST_RATIO = 4.0
_ROUNDING = 1e-6


class WeightsWarning(UserWarning):
    """Weights look like shares or survey weights, but their sum is taken as the sample size."""


def _doubt(weights: np.ndarray) -> str | None:
    """Says what is amiss if weights are not counts, and their sum is far from Kish's size."""
    if np.allclose(weights, np.round(weights), rtol=_ROUNDING, atol=0):
        return None
    total = np.sum(weights)
    effective = 1 / np.sum((weights / total) ** 2)
    if 1 / _MOST_RATIO <= total / effective <= _MOST_RATIO:
        return None
    harm = "real terms may be missed" if total < effective else "false terms may be selected"
    return (
        f"Weights count rows, so the sample size is their sum, {total:,.6g}. As relative weights "
        f"they are worth {effective:,.0f} rows. Unless the sum is what you mean, {harm}: "
        "pass `w * w.sum() / (w @ w)`."
    )


def read_weights(weights: Any, rows: int) -> Any:
    """Returns the checked weight of each row. A warning is laid at the caller of `glm`."""
    if weights is None:
        return np.ones(rows)
    weights = as_vector("weights", weights, rows)
    refuse("weights", weights < 0, "a negative value", "Weights count rows, so they start at zero.")
    if is_concrete(weights):
        if not weights.any():
            raise ValueError("All weights are zero, so there is nothing to fit.")
        if message := _doubt(np.asarray(weights, float)):
            warnings.warn(message, WeightsWarning, 3)
    return weights
