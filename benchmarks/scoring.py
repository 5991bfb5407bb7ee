"""Scores of selection and coverage over simulated data sets."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import vista_jax as vj
from benchmarks.designs import Data, simulate


class Answer(NamedTuple):
    """One method's answer for one data set. `nuisance` is (estimate, lower, upper)."""

    selected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    converged: bool = True
    nuisance: tuple[float, float, float] = (np.nan, np.nan, np.nan)


def fit_and_warnings(data: Data, family: str, **options: Any) -> tuple[vj.Fit, list[Warning | str]]:
    """Fits outside `jit`, and returns the warnings too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = vj.fit(vj.glm(data.X, data.y, family), **options)
    return fit, [warning.message for warning in caught]


@functools.partial(jax.jit, static_argnames="method")
def _fit(problem: vj.Problem, method: str) -> tuple:
    fit = vj.fit(problem, method=method)
    return fit.params, fit.interval(), fit.converged


def automatic(data: Data, family: str, method: str = "sbl") -> Answer:
    """Returns the answer of `vj.fit` with default arguments."""
    params, ends, converged = jax.device_get(_fit(vj.glm(data.X, data.y, family), method))
    answer = Answer(params["coef"] != 0, *ends["coef"], bool(converged))
    name = next((name for name in ("scale", "dispersion") if name in params), None)
    return answer._replace(nuisance=(params[name], *ends[name])) if name else answer


def score(
    solve: Callable[[Data, str], Answer], family: str, design: str, seeds: Iterable[int]
) -> dict[str, float]:
    """Averages over data sets. An unconverged fit selects nothing; an unselected signal misses."""
    rows, nuisances = [], []
    for seed in seeds:
        data = simulate(seed, family, design)
        answer, real = solve(data, family), data.coef != 0
        found = answer.selected & answer.converged
        covered = found & (answer.lower <= data.coef) & (data.coef <= answer.upper)
        estimate, lower, upper = answer.nuisance
        nuisances.append(estimate)
        rows.append(
            {
                "missed": np.mean(~found[real]) if real.any() else np.nan,
                "nulls kept": np.mean(answer.selected[~real]),
                "exact support": answer.converged and np.array_equal(found, real),
                "coverage": np.mean(covered[real]) if real.any() else np.nan,
                "nuisance coverage": np.nan if np.isnan(estimate) else lower <= 1 <= upper,
                "converged": answer.converged,
            }
        )
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    return means | {"median nuisance": float(np.median(nuisances))}
