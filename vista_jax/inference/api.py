"""`fit` and `path`: their arguments and their checks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
lazy from tqdm.auto import tqdm

from vista_jax.inference.cautions import ConvergenceWarning as ConvergenceWarning  # For pickles.
from vista_jax.inference.cautions import warn_about, warn_about_selection
from vista_jax.inference.paths import num_probes
from vista_jax.inference.programs import automatic_fit, solve_path
from vista_jax.inference.results import Fit, Path
from vista_jax.inference.settings import Settings
from vista_jax.inference.solver import num_slots
from vista_jax.models.checks import (
    as_numbers,
    choose,
    is_concrete,
    require_count,
    require_memory,
)
from vista_jax.models.problem import Problem
from vista_jax.penalty.hyperprior import Hyperprior, check_hyperprior

_DEFAULT_CAPACITY = 200
_TOLERANCE = {4: 1e-3, 8: 1e-5}  # In standard errors, by the bytes in a float.


def _settings(
    problem: Problem,
    method: str,
    key: Array | None,
    hyperprior: Hyperprior,
    num_draws: int,
    max_support: int | None,
    max_iterations: int,
    tolerance: float | None,
    gamma: float,
    points: int,
) -> Settings:
    """Checks the options that `fit` and `path` share, and the memory for `points` solutions."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a problem; got {type(problem).__name__}. Build one with vj.glm(X, y), "
            "vj.from_numpyro, vj.from_loss or vj.gravity."
        )
    variational = choose("method", method, ("sbl", "map")) == "sbl"
    check_hyperprior(hyperprior)
    capacity = _DEFAULT_CAPACITY if max_support is None else max_support
    require_count("max_support", capacity, 1)
    require_count("max_iterations", max_iterations, 1)
    require_count("num_draws", num_draws, 2)
    if num_draws % 2:
        raise ValueError(
            f"num_draws must be even, since draws come in antithetic pairs; got {num_draws}."
        )
    size, itemsize = problem.start.size, problem.start.dtype.itemsize
    tolerance = _TOLERANCE[itemsize] if tolerance is None else tolerance
    if is_concrete(tolerance, gamma) and not (tolerance > 0 and gamma >= 0):
        raise ValueError(
            f"tolerance must be positive and gamma not negative; got {tolerance} and {gamma}."
        )
    capacity = min(capacity, problem.num_sparse)
    settings = Settings(
        variational, capacity, num_draws, hyperprior, tolerance, max_iterations, gamma, key
    )
    slots = num_slots(problem, settings)
    require_memory(
        itemsize
        * (
            2.0 * points * (slots**2 + 5 * size)
            + 8.0 * slots * (slots + size - problem.num_screenable)
        ),
        f"Holding {points} covariance(s) of {slots:,} free parameters",
        "Use fewer points or a smaller `max_support`; for a large network, use vj.proximal_adam.",
    )
    return settings


def _read_taus(name: str, taus: Any, rank: int) -> Array:
    taus = as_numbers(name, taus)
    if taus.ndim != rank or not taus.size:
        wanted = "a vector of at least one value" if rank else "one number; for a grid, use vj.path"
        raise ValueError(f"{name} has shape {taus.shape}, but must be {wanted}.")
    if is_concrete(taus) and (bad := ~(np.isfinite(taus) & (taus > 0))).any():
        raise ValueError(f"{name} must be positive and finite; got {taus[bad].ravel()[0]}.")
    return taus.reshape(-1).astype(jnp.result_type(float))


def fit(
    problem: Problem,
    tau: Any = None,
    *,
    method: str = "sbl",
    key: Array | None = None,
    select: str = "ebic",
    hyperprior: Hyperprior = None,
    gamma: float = 1.0,
    folds: int = 10,
    num_draws: int = 40,
    max_support: int | None = None,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Fit:
    """Fits a problem, choosing the support and tau unless tau is given.

    It works under `jit` and `vmap`. There a failure is reported in `status` alone; outside, it is
    also a `ConvergenceWarning`.

    Args:
        problem: From `glm`, `from_numpyro`, `from_loss` or `gravity`.
        tau: The strength of the penalty. None chooses it.
        method: "sbl" for the Sparse Bayesian Lasso, or "map" for the penalised likelihood.
        key: The random key of the fixed draws and the folds. None means a fixed key.
        select: "ebic" looks for the true terms; "cv" looks for few terms that predict well.
        hyperprior: The NumPyro distribution of the weights. None means `HalfCauchy(1)`, or
            `Gamma(4, 4)`, which shrinks more, when cross-validating a classifier.
        gamma: In the extended BIC, a term costs `log(N) + 2 * gamma * log(P)`.
        folds: The number of folds under `select="cv"`.
        num_draws: The antithetic draws that average the misfit, where no quadrature does.
        max_support: The most nonzero entries in the sparse sites. None means 200.
        max_iterations: The most rounds in any one solve.
        tolerance: The distance from stationarity to reach, in standard errors. None means 1e-5 in
            float64 and 1e-3 in float32. If rounding stops progress first, up to 0.02 is accepted.
    """
    validating = choose("select", select, ("ebic", "cv")) == "cv"
    require_count("folds", folds, 2)
    settings = _settings(
        problem,
        method,
        key,
        hyperprior,
        num_draws,
        max_support,
        max_iterations,
        tolerance,
        gamma,
        1,
    )
    if tau is not None:
        result = solve_path(problem, settings, taus=_read_taus("tau", tau, 0), num=0, tick=None)[0]
    else:
        result, findings = automatic_fit(
            problem, settings, folds=min(folds, problem.row_weights.size) if validating else None
        )
    warn_about(problem, result)
    if tau is None:
        warn_about_selection(problem, settings, result, findings, validating=validating)
    return result


def path(
    problem: Problem,
    taus: Any = None,
    *,
    method: str = "sbl",
    key: Array | None = None,
    num: int = 50,
    progress: bool = False,
    hyperprior: Hyperprior = None,
    gamma: float = 1.0,
    num_draws: int = 40,
    max_support: int | None = None,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Path:
    """Fits a problem along a warm-started path of tau. The options are those of `fit`.

    Args:
        problem: From `glm`, `from_numpyro`, `from_loss` or `gravity`.
        taus: A grid in any order, which the result keeps. None gives the self-calibrating grid: it
            starts at the empty model and lowers `level`, the score in standard errors that a term
            needs to enter. Its taus need not fall, since the standard errors change along it.
        method: "sbl" or "map".
        key: The random key of the fixed draws.
        num: The number of points in the self-calibrating grid.
        progress: Whether to show a progress bar. Such a call is compiled anew each time.
        hyperprior: As in `fit`.
        gamma: As in `fit`, whose automatic support guides a given grid.
        num_draws: As in `fit`.
        max_support: As in `fit`. The path stops there, and says so.
        max_iterations: As in `fit`.
        tolerance: As in `fit`.
    """
    require_count("num", num, 1)
    grid = None if taus is None else _read_taus("taus", taus, 1)
    points = num if grid is None else grid.size
    settings = _settings(
        problem,
        method,
        key,
        hyperprior,
        num_draws,
        max_support,
        max_iterations,
        tolerance,
        gamma,
        points,
    )
    if progress:
        bar = tqdm(total=points + (grid is None) * num_probes(settings), unit="solve")

        def tick(_: Array) -> None:
            bar.update()
            if bar.n >= bar.total:
                bar.close()

    result = solve_path(problem, settings, taus=grid, num=points, tick=tick if progress else None)
    warn_about(problem, result)
    return result
