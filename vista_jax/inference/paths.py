"""Warm-started paths, each one `lax.scan`: on the self-calibrating grid, or on a given one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from vista_jax.inference.information import Information
from vista_jax.inference.levels import holding_tau, quiet_level, root_curvature, tau_per_error
from vista_jax.inference.moves import scores_if_dropped
from vista_jax.inference.search import search_support
from vista_jax.inference.settings import Settings, sample_size
from vista_jax.inference.solver import (
    Aim,
    State,
    active,
    blank_information,
    first_state,
    select,
    solve_at,
)
from vista_jax.models.problem import Problem
from vista_jax.optim.status import Status

Record = Callable[[State, Information], Any]
_Solution = tuple[State, Information]

_TOP_MARGIN = 1.02
# The grid ends where pure noise would fill this share of the largest support.
_NOISE_SHARE = 0.1
_ENTRY_TOLERANCE = 0.05


def _stops(status: Array) -> Array:
    """Whether nothing can be gained by going further down the path."""
    return (
        (status != Status.CONVERGED)
        & (status != Status.MAX_ITERATIONS)
        & (status != Status.PRECISION)
    )


def _solve_stages(
    problem: Problem,
    settings: Settings,
    last: _Solution,
    start: State,
    aims: tuple[Aim, Aim],
    stages: Array,
) -> _Solution:
    """Solves the last `stages` of two aims in turn. With no stages it repeats the last point."""

    def stage(index: Array, solution: _Solution) -> _Solution:
        before = solution[0]
        state, known = solve_at(problem, settings, before, select(index == 0, *aims))
        status = jnp.where(before.status == Status.SUPPORT_LIMIT, before.status, state.status)
        # If the first stage left the support alone, the last point is the better start.
        same = jnp.all(active(problem.sparsity, state) == active(problem.sparsity, start))
        state = select((index == 0) & same, start._replace(iterations=state.iterations), state)
        return state._replace(iterations=before.iterations + state.iterations, status=status), known

    zero = jnp.zeros_like(start.status)
    skipped = last[0]._replace(status=zero + int(Status.NOT_REACHED))
    first = select(stages > 0, start._replace(status=zero), skipped)._replace(iterations=zero)
    return jax.lax.fori_loop(2 - stages, 2, stage, (first, last[1]))


def calibrated_path(
    problem: Problem,
    settings: Settings,
    num: int,
    record: Record,
    *,
    lowest: float = 1.0,
    allowance: float = 0.1,
    informed: bool = True,
    axis_name: str | None = None,
) -> tuple[Array, Any]:
    """Solves `num` levels, from the empty model down, with tau following the curvature.

    It returns the levels, and the record of each.

    Args:
        problem: The problem.
        settings: The options.
        num: The number of levels.
        record: Maps each solution to what is kept of it.
        lowest: The level at which the grid ends, unless noise would fill the support first.
        allowance: The most noise that the zeros' factors may add, as a share of the sample size.
            Unchecked, they would inflate the noise scale until the model emptied.
        informed: Whether to compute each point's `Information`.
        axis_name: A `vmap` axis over which to share the grid.
    """
    sparsity, hyperprior, dtype = problem.sparsity, settings.hyperprior, problem.start.dtype
    candidates = jnp.maximum(jnp.sum(sparsity.penalised), 1).astype(dtype)
    crowded = -ndtri(_NOISE_SHARE * settings.max_support(problem).astype(dtype) / candidates / 2)
    bottom = jnp.where(
        settings.max_support(problem) < candidates, jnp.fmax(lowest, crowded), lowest
    )
    quiet = quiet_level(allowance * sample_size(problem) / candidates).astype(dtype)

    def step(carry: tuple[_Solution, Array], index: Array) -> tuple[tuple[_Solution, Array], Any]:
        """Index -1 solves the empty model, whose scores set the top of the grid."""
        last, top = carry
        state, probing = last[0], index < 0
        level = top * (bottom / top) ** (jnp.maximum(index, 0).astype(dtype) / max(num - 1, 1))
        # Where the zeros' variances would swamp the noise, terms enter as points at this level, and
        # the factors are then fitted at a higher one.
        lifted = (level < quiet) & settings.variational
        ratio = tau_per_error(jnp.where(lifted, quiet, level), settings.variational, hyperprior)
        curvature = jnp.maximum(state.survey.curvature, state.floor)
        holding = jnp.max(
            holding_tau(
                sparsity, state.survey.gradient, curvature, settings.variational, hyperprior
            )
        )
        ratio = jnp.maximum(
            ratio, (index == 0) * _TOP_MARGIN * holding / root_curvature(sparsity, curvature)
        )
        entry = Aim.of(
            problem,
            settings,
            ratio=tau_per_error(level, False, hyperprior),
            point_valued=True,
            tolerance=_ENTRY_TOLERANCE,
            informed=False,
        )
        aim = Aim.of(
            problem,
            settings,
            ratio=ratio,
            allowed=~probing,
            point_valued=probing,
            informed=informed,
        )
        stages = jnp.where(_stops(state.status) & (index > 0), 0, 1 + (lifted & (index > 0)))
        state, known = _solve_stages(problem, settings, last, state, (entry, aim), stages)

        seen = state.survey
        highest = jnp.max(holding_tau(sparsity, seen.gradient, seen.curvature, False, None))
        highest = jnp.fmax(
            _TOP_MARGIN * highest / root_curvature(sparsity, seen.curvature), 2 * bottom
        )
        highest = highest if axis_name is None else jax.lax.pmax(highest, axis_name)
        state = select(probing, state.with_floor(), state)
        return ((state, known), jnp.where(probing, highest, top)), (level, record(state, known))

    first = ((first_state(problem, settings), blank_information(problem, settings)), 2 * bottom)
    return jax.tree.map(lambda leaf: leaf[1:], jax.lax.scan(step, first, jnp.arange(-1, num))[1])


def given_path(problem: Problem, settings: Settings, taus: Array, record: Record) -> Any:
    """Solves the given taus from the largest down, and returns them in the caller's order.

    A plain descent skips the true model when a noise scale is estimated: the scale collapses as the
    signals enter, and noise floods in after them. So each term of the automatic fit is put in at
    the first tau that could not hold it at zero, given the rest of that fit.
    """
    sparsity, guide = problem.sparsity, search_support(problem, settings)
    scores, curvature = scores_if_dropped(sparsity, guide), guide.state.survey.curvature
    entry_tau = holding_tau(sparsity, scores, curvature, settings.variational, settings.hyperprior)
    # At the automatic fit's own tau, all of its terms are in.
    entry_tau = active(sparsity, guide.state) * jnp.fmax(entry_tau, 1.001 * guide.state.tau)
    usable = jnp.isfinite(guide.state.survey.value)
    origin = select(usable, guide.state, first_state(problem, settings))

    def step(carry: tuple[_Solution, Array], tau: Array) -> tuple[tuple[_Solution, Array], Any]:
        last, entered = carry
        wanted = usable & (entry_tau >= tau)
        guided = origin.moved_to(jnp.where(sparsity.penalised & ~wanted, 0, origin.point.location))
        start = select(jnp.sum(wanted) > entered, guided, last[0])
        aim = Aim.of(problem, settings, tau=jnp.where(tau > 0, tau, jnp.nan))
        stages = jnp.where(_stops(last[0].status), 0, 1)
        state, known = _solve_stages(problem, settings, last, start, (aim, aim), stages)
        return ((state, known), jnp.sum(wanted)), record(state._replace(tau=tau), known)

    order = jnp.argsort(-taus)
    first = (
        origin._replace(status=jnp.zeros_like(origin.status)),
        blank_information(problem, settings),
    )
    records = jax.lax.scan(step, (first, jnp.array(-1)), taus[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], records)
