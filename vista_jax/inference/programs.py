"""The compiled programs behind `fit` and `path`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.cautions import Findings, price_over_dispersion
from vista_jax.inference.compilation import program
from vista_jax.inference.concavity import widened_root
from vista_jax.inference.information import Information
from vista_jax.inference.levels import level_of, root_curvature
from vista_jax.inference.objective import Misfit, reported_objective
from vista_jax.inference.paths import calibrated_path, given_path
from vista_jax.inference.posterior import Posterior
from vista_jax.inference.results import Fit, Path
from vista_jax.inference.search import search_support
from vista_jax.inference.settings import Settings
from vista_jax.inference.solver import State
from vista_jax.inference.validation import cross_validate, for_prediction
from vista_jax.models.problem import Problem
from vista_jax.models.sites import unflatten
from vista_jax.optim.status import Status, is_fatal


def _reported_status(problem: Problem, state: State) -> Array:
    """Names a scale that collapsed onto a few responses, even if a barrier made that stationary.

    The solves do not act on it. A path's guide may yet lead it to the true terms, and a search that
    passed over ties would drop real indicators without a word.
    """
    params = unflatten(problem.sites, state.point.location)
    collapsed = problem.interpolates(params, merge_ties=True)
    return jnp.where(collapsed & ~is_fatal(state.status), int(Status.COLLAPSED), state.status)


def _fields(
    problem: Problem, settings: Settings, state: State, known: Information
) -> dict[str, Any]:
    """Returns the fields of a result that differ from one point of a path to the next."""
    sparsity, point, seen, readout = problem.sparsity, state.point, state.survey, problem.readout
    sd = Misfit(problem, None, sparsity.penalised, state.wide).sd(point)
    lam = unflatten(problem.sites, jnp.where(sparsity.penalised, seen.lam, 0))
    ratio = state.tau / root_curvature(sparsity, jnp.maximum(seen.curvature, state.floor))
    # Data that could not be checked under `jit` must not give a number that looks like an estimate.
    location = jnp.where(state.status == Status.NOT_FINITE, jnp.nan, point.location)
    root = widened_root(sparsity, settings, state, known)
    normal = Posterior(location, sd, sparsity.penalised, known.free, root)
    posterior = (normal.with_marginals if settings.variational else normal.with_volume)(problem)
    by_marginals = settings.variational and problem.estimates_by_marginals
    status = _reported_status(problem, state)
    return {
        "params": (posterior if by_marginals else normal).median(readout),
        "tau": state.tau,
        "level": level_of(ratio, settings.variational, settings.hyperprior),
        "lam": {site.name: lam[site.name] for site in problem.sites if site.sparse},
        "objective": reported_objective(problem, settings, point, seen.smooth, state.tau, seen.lam),
        "iterations": state.iterations,
        "status": status,
        "converged": status == Status.CONVERGED,
        "posterior": posterior,
    }


def _shared(problem: Problem, settings: Settings) -> dict[str, Any]:
    method = "sbl" if settings.variational else "map"
    return {"readout": problem.readout, "predictor": problem.predictor, "method": method}


@program("folds")
def automatic_fit(
    problem: Problem, settings: Settings, *, folds: int | None
) -> tuple[Fit, Findings]:
    """Chooses tau by extended BIC, or by cross-validation if there are folds."""
    if folds is None:
        (state, known, _), unchosen = search_support(problem.prepare(), settings)
    else:
        settings = for_prediction(problem, settings)
        state, known = cross_validate(problem, settings, folds)
        unchosen = jnp.zeros_like(problem.sparsity.penalised)
    fit = Fit(**_fields(problem, settings, state, known), **_shared(problem, settings))
    return fit, Findings(price_over_dispersion(problem, settings, fit.posterior.location), unchosen)


@program("num", "tick")
def solve_path(
    problem: Problem,
    settings: Settings,
    *,
    taus: Array | None,
    num: int,
    tick: Callable[[Array], None] | None,
) -> Path:
    """Solves the given taus, or `num` levels. `tick` is called on the host after each solve."""

    def record(state: State, known: Information) -> dict[str, Any]:
        if tick is not None:
            jax.debug.callback(tick, state.iterations)
        return _fields(problem, settings, state, known)

    if taus is None:
        levels, points = calibrated_path(problem.prepare(), settings, num, record)
        points["level"] = levels  # Terms entered at these, even where tau was kept higher.
    else:
        points = given_path(problem.prepare(), settings, taus.astype(problem.start.dtype), record)
    return Path(**points, **_shared(problem, settings))
