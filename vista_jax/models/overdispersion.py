"""Setting a Poisson fit beside a negative binomial, with its selected terms or without them.

A Poisson likelihood has no dispersion to absorb extra variance, so it pays for false terms. With
many rows the variance still shows in the residuals. Among many columns the false terms use it up,
and only a comparison without them tells. Real terms that a search has not found act as such
variance too. This runs on the host, in float64, once the fit is done.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, expit, gammaln, log_expit, logsumexp

from vista_jax.models.row_weights import are_exposures
from vista_jax.models.sites import Params
lazy from vista_jax.models.regression import GLM

# Of the intercept, the log dispersion and the logit of excess zeros.
_BOUNDS = [(None, None), (-10.0, 10.0), (-15.0, 15.0)]
# At this multiple of the Poisson variance, a 95% interval covers in 89% of data sets.
_HARMFUL_RATIO = 1.5
# One count where the mean is tiny can inflate Pearson's ratio. So a dispersion must also gain this
# much log-likelihood, which chance gives less than once in a thousand times.
_CLEAR_GAIN = 5.0
_LARGEST_PREDICTOR = 300.0  # The square of its mean is finite.


class _Fitted(NamedTuple):
    """A fit on the rows that count.

    Attributes:
        y: The counts, which may be fractional.
        weights: Their positive frequency weights.
        predictor: Their predictor.
        fixed: Its part from the offset and the unpenalised terms.
        zero_logit: The logit of the share of excess zeros, if the family has any.
    """

    y: np.ndarray
    weights: np.ndarray
    predictor: np.ndarray
    fixed: np.ndarray
    zero_logit: float | None

    def _misfit(self, log_density: np.ndarray, zero_logit: float | None) -> float:
        if zero_logit is not None:
            excess = np.where(self.y == 0, log_expit(zero_logit), -np.inf)
            log_density = np.logaddexp(excess, log_expit(-zero_logit) + log_density)
        return float(-self.weights @ log_density)

    def _poisson_misfit(self) -> float:
        """Returns minus the log-likelihood."""
        with np.errstate(over="ignore"):  # An excess zero allows any predictor.
            log_density = self.y * self.predictor - np.exp(self.predictor) - gammaln(self.y + 1)
        return self._misfit(log_density, self.zero_logit)

    def _least_dispersed_misfit(self, offset: np.ndarray) -> float:
        """Returns the same for the best negative binomial with only an offset and an intercept."""
        total, inflated = np.sum(self.weights), self.zero_logit is not None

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

    def gain_over(self, offset: np.ndarray) -> float:
        """Returns the log-likelihood by which it beats a negative binomial with this offset."""
        return self._least_dispersed_misfit(offset) - self._poisson_misfit()

    def pearson_ratio(self, terms: int) -> float:
        """Returns the residual variance over a Poisson's. A zero counts if it is not in excess."""
        mean = np.exp(np.clip(self.predictor, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))
        weights = self.weights
        if self.zero_logit is not None:
            weights = weights * np.where(self.y == 0, expit(-self.zero_logit - mean), 1)
        return float(weights @ ((self.y - mean) ** 2 / mean) / max(np.sum(weights) - terms, 1))


def _penalised(model: GLM) -> np.ndarray:
    return np.asarray(model.sparsity.factor)[: model.num_sparse] > 0


def _read(model: GLM, params: Params) -> _Fitted:
    counted, coef = np.asarray(model.weights) > 0, np.asarray(params["coef"], float)
    y, weights, offset = (
        np.asarray(rows, float)[counted] for rows in (model.y, model.weights, model.offset)
    )
    zero_logit = float(params["zero_prob"]) if "zero_prob" in params else None
    if zero_logit is None and are_exposures(weights, y):
        y, weights, offset = y * weights, np.ones_like(weights), offset + np.log(weights)
    chosen = np.flatnonzero(coef)
    columns = model.design.on_host(chosen)[:, counted]
    predictor = offset + float(params.get("intercept", 0)) + coef[chosen] @ columns
    fixed = offset + (coef * ~_penalised(model))[chosen] @ columns
    return _Fitted(y, weights, predictor, fixed, zero_logit)


def gain_of_terms(model: GLM, params: Params) -> float | None:
    """Returns the log-likelihood by which a fit with terms beats a negative binomial without.

    Unpenalised terms keep their fitted values in both.
    """
    if not np.asarray(params["coef"])[_penalised(model)].any():
        return None
    fitted = _read(model, params)
    return fitted.gain_over(fitted.fixed) if fitted.y.any() else None


def clear_dispersion(model: GLM, params: Params, terms: int) -> float | None:
    """Returns Pearson's ratio after this many fitted `terms`, if it is too high beyond doubt."""
    fitted = _read(model, params)
    ratio = fitted.pearson_ratio(terms)
    clear = ratio > _HARMFUL_RATIO and fitted.gain_over(fitted.predictor) < -_CLEAR_GAIN
    return ratio if clear else None
