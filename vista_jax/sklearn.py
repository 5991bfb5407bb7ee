"""scikit-learn estimators. They need the `sklearn` extra, and compute in float64."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
import scipy.special

from vista_jax.inference import api
from vista_jax.inference.summary import Summary
from vista_jax.interop.extras import needs_extra
from vista_jax.models.checks import choose
from vista_jax.models.columns import group_labels, penalty_factors
from vista_jax.models.families import FAMILIES
from vista_jax.models.frames import Encoding, require_aligned
from vista_jax.models.glm import glm
from vista_jax.models.regression import GLM

with needs_extra("vista_jax.sklearn", "sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

__all__ = ["SparseBayesianClassifier", "SparseBayesianRegressor"]

_LEAST_ROWS = 320
# scikit-learn expects weights and repeated rows to agree to 1e-7. At `fit`'s default tolerance,
# rounding can end the two solves further apart. Under "cv" their folds differ anyway.
_TOLERANCE = 1e-8


def _padded_rows(rows: int) -> np.ndarray:
    """Returns a range of at least `rows`, in few sizes, so that folds share a compiled program."""
    step = 2 ** max(rows.bit_length() - 4, 0)
    return np.arange(max(-(-rows // step) * step, _LEAST_ROWS))


def _names_for(values: Any, encoding: Encoding | None) -> Encoding | None:
    """Returns the names to match `values` by, or None to take them by position.

    A Series may have other names, since an earlier step of a pipeline can rename the columns.
    """
    if encoding is None or isinstance(values, Mapping):
        return encoding
    named = hasattr(values, "keys") and set(values.keys()) <= set(encoding.columns)
    return encoding if named else None


class _SparseBayesian(BaseEstimator):
    """What the two estimators share."""

    def __init__(
        self,
        *,
        tau: float | None = None,
        method: str = "sbl",
        select: str = "ebic",
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        groups: Any = None,
        level: float = 0.95,
        max_support: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.tau = tau
        self.method = method
        self.select = select
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.groups = groups
        self.level = level
        self.max_support = max_support
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validate(self, X: Any, y: Any, weights: Any, **options: Any) -> tuple[Any, Any, Any]:
        require_aligned(X, y=y, sample_weight=weights)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2, **options
        )
        return X, y, _check_sample_weight(weights, X, ensure_non_negative=True)

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)

    def _solve(self, X: Any, y: Any, weights: Any, family: str, classes: Any = None) -> None:
        """Fits, and sets `fit_` and the fitted attributes with coefficients along the last axis."""
        index, seed = _padded_rows(len(y)), self.random_state or 0
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        rows, names = index % len(y), getattr(self, "feature_names_in_", None)
        encoding = None if names is None else Encoding(tuple(names), (None,) * len(names))
        factors, groups = (
            read(values, _names_for(values, encoding), X.shape[1])
            for read, values in (
                (penalty_factors, self.penalty_factor),
                (group_labels, self.groups),
            )
        )
        with jax.enable_x64(True):
            problem = glm(
                X[rows],
                y[rows],
                family,
                intercept=self.fit_intercept,
                weights=weights[rows] * (index < len(y)),
                penalty_factor=factors,
                groups=groups,
            )
            assert isinstance(problem, GLM)
            options: Any = {"method": self.method, "select": self.select}
            options["tolerance"] = None if self.select == "cv" else _TOLERANCE
            key = jax.random.key(int(seed))
            fit = api.fit(problem, self.tau, key=key, max_support=self.max_support, **options)
            ends = jax.device_get(fit.interval(self.level))
        # Names are attached afterwards, since other names would compile another program.
        named = {"column": encoding and encoding.names, "class": classes}
        sites = tuple(
            dataclasses.replace(site, labels=tuple(named[str(dim)] for dim in site.dims))
            for site in problem.sites
        )
        self.fit_ = dataclasses.replace(
            jax.device_get(fit),
            readout=dataclasses.replace(jax.device_get(fit.readout), sites=sites),
            predictor=dataclasses.replace(problem.output, encoding=encoding, classes=classes),
        )
        zero = np.zeros(self.fit_.params["coef"].shape[1:])
        self.coef_: Any = self.fit_.params["coef"].T.copy()
        self.intercept_: Any = self.fit_.params.get("intercept", zero).copy()
        self.coef_interval_ = np.stack([end.T for end in ends["coef"]], axis=-1)
        self.intercept_interval_ = np.stack(ends.get("intercept", (zero, zero)), axis=-1)
        self.tau_, self.n_iter_ = float(fit.tau), int(fit.iterations)
        self.converged_ = bool(fit.converged)

    def summary(self) -> Summary:
        """Returns the table of estimates and intervals."""
        check_is_fitted(self)
        with jax.enable_x64(True):
            return self.fit_.summary(self.level)


class SparseBayesianRegressor(RegressorMixin, _SparseBayesian):
    """The Sparse Bayesian Lasso for real values and counts.

    Args:
        family: A family of `vj.glm` for real values or counts.
        tau: The strength of the penalty. None chooses it.
        method: "sbl" or "map".
        select: "ebic" or "cv".
        fit_intercept: Whether to fit an intercept.
        penalty_factor: A factor on tau for each column, or a dict by feature name.
        groups: A label for each column, or a dict by feature name.
        level: The probability inside each interval.
        max_support: The most nonzero coefficients. None means 200.
        random_state: The seed of the draws and folds. None means a fixed one.

    Attributes:
        coef_: The coefficients, with exact zeros.
        intercept_: The intercept.
        coef_interval_: The lower and upper end for each coefficient, along a last axis.
        intercept_interval_: Likewise.
        tau_: The strength that was used.
        converged_: Whether the fit converged.
        fit_: The `vj.Fit`.
    """

    def __init__(
        self,
        family: str = "normal",
        *,
        tau: float | None = None,
        method: str = "sbl",
        select: str = "ebic",
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        groups: Any = None,
        level: float = 0.95,
        max_support: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.family = family
        super().__init__(
            tau=tau,
            method=method,
            select=select,
            fit_intercept=fit_intercept,
            penalty_factor=penalty_factor,
            groups=groups,
            level=level,
            max_support=max_support,
            random_state=random_state,
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model. `sample_weight` holds frequency weights."""
        numeric = [name for name, f in FAMILIES.items() if f.response in ("real", "count")]
        family = choose("family", self.family, numeric)
        self._solve(*self._validate(X, y, sample_weight, y_numeric=True), family)
        self.intercept_ = float(self.intercept_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Returns the mean response: the median for "cauchy" and "student_t"."""
        predictor = self._rows(X) @ self.coef_ + self.intercept_
        with jax.enable_x64(True):
            return np.array(FAMILIES[self.fit_.predictor.family].mean(predictor, self.fit_.params))

    def predict_interval(self, X: Any) -> np.ndarray:
        """Returns the lower and upper end for a new observation at each row, in two columns."""
        rows = self._rows(X)
        with jax.enable_x64(True):
            return np.stack(self.fit_.predict_interval(rows, self.level), axis=-1)


class SparseBayesianClassifier(ClassifierMixin, _SparseBayesian):
    """The Sparse Bayesian Lasso for classes: logistic for two, and multinomial for more.

    The arguments and attributes are those of `SparseBayesianRegressor`, without `family`. `coef_`
    has one row for two classes. For more it has a row for each, and a column enters for all.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model. `sample_weight` holds frequency weights."""
        X, y, weights = self._validate(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        family = "multinomial" if self.classes_.size > 2 else "bernoulli"
        self._solve(X, codes, weights, family, tuple(self.classes_.tolist()))
        if family == "bernoulli":
            for name in ("coef_", "intercept_", "coef_interval_", "intercept_interval_"):
                setattr(self, name, getattr(self, name)[None])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Returns the logit of the second class, or with more classes a score for each."""
        scores = self._rows(X) @ self.coef_.T + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Returns the log-probability of each class."""
        scores = self.decision_function(X)
        scores = np.column_stack([0 * scores, scores]) if scores.ndim == 1 else scores
        return scipy.special.log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns the probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Returns the most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]
