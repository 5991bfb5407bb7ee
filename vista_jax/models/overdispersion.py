"""Setting a Poisson fit beside a negative binomial that has none of its selected terms.

Real terms that a search has not found leave the counts overdispersed. A Poisson likelihood has no
dispersion to absorb that, so among many columns it pays for false ones, until the rows are fitted.
This runs on the host, in float64, once the fit is done.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, gammaln, log_expit, logsumexp

from vista_jax.models.sites import Params

if TYPE_CHECKING:
    from vista_jax.models.regression import GLM

# Of the intercept, the log dispersion and the logit of excess zeros.
_BOUNDS = [(None, None), (-10.0, 10.0), (-15.0, 15.0)]


class _Counts(NamedTuple):
    """Counts, which may be fractional, and their positive frequency weights."""

    y: np.ndarray
    weights: np.ndarray

    def _misfit(self, log_density: np.ndarray, zero_logit: float | None) -> float:
        if zero_logit is not None:
            excess = np.where(self.y == 0, log_expit(zero_logit), -np.inf)
            log_density = np.logaddexp(excess, log_expit(-zero_logit) + log_density)
        return float(-self.weights @ log_density)

    def poisson_misfit(self, predictor: np.ndarray, zero_logit: float | None) -> float:
        """Returns minus the log-likelihood. `zero_logit` is None without zero inflation."""
        with np.errstate(over="ignore"):  # An excess zero allows any predictor.
            log_density = self.y * predictor - np.exp(predictor) - gammaln(self.y + 1)
        return self._misfit(log_density, zero_logit)

    def least_dispersed_misfit(self, offset: np.ndarray, inflated: bool) -> float:
        """Returns the same for the best negative binomial with only an offset and an intercept."""
        total = np.sum(self.weights)

        def mean_misfit(free: np.ndarray) -> float:
            logit, size = offset + free[0] + free[1], np.exp(-free[1])
            log_density = self.y * log_expit(logit) + size * log_expit(-logit)
            log_density -= betaln(self.y + 1, size) + np.log(self.y + size)
            return self._misfit(log_density, free[2] if inflated else None) / total

        level = np.log(self.weights @ self.y) - logsumexp(offset, b=self.weights)
        count = 2 + inflated
        # Log-gammas of large counts are too rough for one-sided differences.
        found = minimize(mean_misfit, [level, 0, -1][:count], jac="3-point", bounds=_BOUNDS[:count])
        return float(total * found.fun)


def gain_of_terms(model: GLM, params: Params) -> float | None:
    """Returns the log-likelihood by which the fit beats the negative binomial, if it has terms.

    Unpenalised terms keep their fitted values in both.
    """
    counted, coef = np.asarray(model.weights) > 0, np.asarray(params["coef"], float)
    y, weights, offset = (
        np.asarray(rows, float)[counted] for rows in (model.y, model.weights, model.offset)
    )
    penalised = np.asarray(model.sparsity.factor)[: coef.size] > 0
    if not (coef[penalised].any() and y.any()):
        return None

    chosen = np.flatnonzero(coef)
    columns = model.design.on_host(chosen)[:, counted]
    counts, fixed = _Counts(y, weights), offset + (coef * ~penalised)[chosen] @ columns
    predictor = offset + float(params.get("intercept", 0)) + coef[chosen] @ columns
    zero_logit = float(params["zero_prob"]) if "zero_prob" in params else None
    dispersed = counts.least_dispersed_misfit(fixed, zero_logit is not None)
    return dispersed - counts.poisson_misfit(predictor, zero_logit)
