"""Reading a `glm`'s weights, which count rows."""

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


def read_weights(weights: Any, rows: int) -> Any:
    """Returns the checked weight of each row."""
    if weights is None:
        return np.ones(rows)
    weights = as_vector("weights", weights, rows)
    refuse("weights", weights < 0, "a negative value", "Weights count rows, so they start at zero.")
    if is_concrete(weights) and not weights.any():
        raise ValueError("All weights are zero, so there is nothing to fit.")
    return weights


def _whole(values: np.ndarray) -> bool:
    return np.allclose(values, np.round(values), rtol=_ROUNDING, atol=0)


def are_exposures(weights: np.ndarray, y: np.ndarray) -> bool:
    """Whether `y` holds rates, which the weights turn back into counts.

    A Poisson likelihood is then that of the counts, with the log of the weights as an offset.
    """
    return _whole(weights * y) and not (_whole(weights) and _whole(y))


def warn_of_scale(weights: np.ndarray, poisson_y: np.ndarray | None) -> None:
    """Warns the caller of `glm` if weights count nothing, and their sum is far from Kish's size."""
    weights = weights.astype(float)
    if _whole(weights) or (poisson_y is not None and are_exposures(weights, poisson_y)):
        return
    total = np.sum(weights)
    effective = 1 / np.sum((weights / total) ** 2)
    if not 1 / _MOST_RATIO <= total / effective <= _MOST_RATIO:
        harm = "real terms may be missed" if total < effective else "false terms may be selected"
        warnings.warn(
            f"Weights count rows, so the sample size is their sum, {total:,.6g}. As relative "
            f"weights they are worth {effective:,.0f} rows. Unless the sum is what you mean, "
            f"{harm}: pass `w * w.sum() / (w @ w)`.",
            WeightsWarning,
            3,
        )
