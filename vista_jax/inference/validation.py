"""Choosing tau by cross-validation, with the folds batched."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.information import Information
from vista_jax.inference.paths import calibrated_path
from vista_jax.inference.settings import Settings
from vista_jax.inference.solver import Aim, State, active, solve_at
from vista_jax.models.problem import Problem
from vista_jax.models.sites import unflatten
from vista_jax.optim.status import Status

_LEVELS = 30
# A level is a score in a column's own standard errors. A column that the others nearly explain, as
# in a spectrum, has a small score however much it adds, so the grid goes far below 1.
_LOWEST_LEVEL = 0.05
# Prediction needs weak terms, which only a low level holds. This much noise from the zeros lets a
# small table reach one, and raises its noise scale by at most 15%.
_NOISE_ALLOWANCE = 0.25
# Among many levels of nearly equal loss, the least is mostly luck. So each term must save this much
# held-out deviance, and a sparser level wins if it is within this many standard errors.
_PRICE = 3.0
_MARGIN = 0.5


def _choose_level(problem: Problem, losses: Array, sizes: Array, usable: Array) -> Array:
    """Returns the first level whose loss is near that of the least priced deviance.

    The standard error is that of the difference, fold by fold.
    """
    score = problem.deviance(jnp.sum(losses, axis=0)) + _PRICE * sizes
    usable &= jnp.isfinite(losses).all(axis=0)
    excess = losses - losses[:, jnp.argmin(jnp.where(usable, score, jnp.inf)), None]
    error = jnp.std(excess, axis=0, ddof=1) * len(losses) ** 0.5
    return jnp.argmax(usable & (jnp.sum(excess, axis=0) <= _MARGIN * error))


def cross_validate(problem: Problem, settings: Settings, folds: int) -> tuple[State, Information]:
    """Returns the whole data's solution at the level that the held-out loss chooses."""
    weights = problem.row_weights
    # Rows of no weight go last, so that those which count are spread evenly over the folds.
    lots = jax.random.uniform(
        jax.random.fold_in(settings.random_key, 1), weights.shape, jnp.float32
    )
    fold_of_row = jnp.argsort(jnp.argsort(lots + (weights == 0))) % folds

    def run(fold: Array) -> Any:
        held_out = problem.reweight(weights * (fold_of_row == fold))

        def record(state: State, _: Information) -> tuple[State, Array]:
            return state, held_out.prediction_loss(unflatten(problem.sites, state.point.location))

        training = problem.reweight(weights * (fold_of_row != fold)).prepare()
        return calibrated_path(
            training,
            settings,
            _LEVELS,
            record,
            lowest=_LOWEST_LEVEL,
            allowance=_NOISE_ALLOWANCE,
            informed=False,
            axis_name="fold",
        )[1]

    # The last run holds nothing out.
    states, losses = jax.vmap(run, axis_name="fold")(jnp.arange(folds + 1))
    whole = jax.tree.map(lambda leaf: leaf[-1], states)
    sizes = jax.vmap(lambda state: jnp.sum(active(problem.sparsity, state)))(whole)
    best = _choose_level(problem, losses[:-1], sizes, whole.status == Status.CONVERGED)
    state = jax.tree.map(lambda leaf: leaf[best], whole)
    chosen, known = solve_at(
        problem.prepare(), settings, state, Aim.of(problem, settings, tau=state.tau)
    )
    return chosen._replace(
        iterations=chosen.iterations + jnp.sum(whole.iterations, dtype=jnp.int32)
    ), known
