"""Finding the columns that tied responses hide from a heavy-tailed fit.

Such a likelihood can do best by passing through the ties with a small scale, and taking the other
rows for outliers. Short of a collapse, that is a proper optimum, so the solver sees nothing wrong.
The discounted rows still follow the real columns, which a score that only clips them shows.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from vista_jax.models.sites import Params
lazy from vista_jax.models.regression import GLM

# A value is a tie if it holds the first share of the rows. A fit rests on the ties if the second
# share of the rows tie and lie within one scale of it.
_COMMON, _RESTING = 0.1, 0.25
_CLIPPED_QUANTILE = 0.75


class Ties(NamedTuple):
    """What a fit that rests on tied responses leaves unexplained.

    Attributes:
        share: The share of the rows that tie and lie on the fit.
        scores: Each column's squared score, which is at most about chi-squared if it has no effect.
        names: The columns' names.
    """

    share: float
    scores: np.ndarray
    names: tuple[Any, ...]


def _squared_scores(model: GLM, residual: np.ndarray, scale: float) -> np.ndarray:
    """No row varies by less than `scale`, so the rounding errors of an exact fit score nothing."""
    weights, dtype = np.asarray(model.weights, float), model.start.dtype
    columns = jax.ShapeDtypeStruct((model.num_sparse,), dtype)
    (sums,) = jax.linear_transpose(model.design.dot, columns)((weights * residual).astype(dtype))
    variances = model.design.square_sums((weights * np.fmax(residual**2, scale**2)).astype(dtype))
    return np.asarray(sums) ** 2 / np.where(variances > 0, variances, np.inf)


def find_ties(model: GLM, params: Params) -> Ties | None:
    """Scores the columns, if a concrete fit rests on ties. `params` are the solver's."""
    y, weights = np.asarray(model.y, float), np.asarray(model.weights, float)
    value = np.unique(y, return_inverse=True)[1]
    mass, total = np.bincount(value, weights)[value], np.sum(weights)
    tied = (mass > 1) & (mass >= _COMMON * total)
    if weights @ tied < _RESTING * total:
        return None

    coef, scale = np.asarray(params["coef"], float), np.exp(float(params["scale"]))
    chosen = np.flatnonzero(coef)
    terms = model.design.on_host(chosen).T
    residual = np.where(
        weights > 0, y - float(params.get("intercept", 0)) - terms @ coef[chosen], 0
    )
    share = weights @ (tied & (np.abs(residual) < scale)) / total
    if share < _RESTING:
        return None

    upper = np.quantile(np.abs(residual), _CLIPPED_QUANTILE, weights=weights, method="inverted_cdf")
    limit = max(float(upper), scale)
    clipped = np.clip(residual, -limit, limit)
    # The fit did not minimise this loss, so a column could score by resembling a selected one.
    basis, root = np.column_stack([terms, np.ones_like(y)]), np.sqrt(weights)
    clipped -= basis @ np.linalg.lstsq(basis * root[:, None], clipped * root)[0]
    names = model.sites[0].labels[0] or tuple(range(coef.size))
    return Ties(float(share), _squared_scores(model, clipped, scale), names)
