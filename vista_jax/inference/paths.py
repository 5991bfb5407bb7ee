"""Warm-started paths, each one `lax.scan`: on the self-calibrating grid, or on a given one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from vista_jax.inference.information import Information
from vista_jax.inference.levels import holding_tau, quiet_level, root_curvature, tau_per_error
from vista_jax.inference.moves import Node, prices, scores_if_dropped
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
from vista_jax.models.problem import Problem, Sparsity, has_few_rows
from vista_jax.optim.status import Status, is_fatal

type Record = Callable[[State, Information], Any]

_TOP_MARGIN = 1.02
# Under fixed draws, the tau that holds a zero moves with the widths of the others.
_WIDTH_MARGIN = 1.15
# The grid ends at this level, or where pure noise would fill this share of the largest support.
_LOWEST_LEVEL = 1.0
_NOISE_SHARE = 0.1
_ENTRY_TOLERANCE = 0.05


class _Point(NamedTuple):
    """A point of a path, with the solution of its entry stage if `staged`, and else its own."""

    state: State
    known: Information
    entered: State
    staged: Array

    @classmethod
    def first(cls, problem: Problem, settings: Settings, state: State) -> _Point:
        state = state._replace(status=jnp.zeros_like(state.status))
        return cls(state, blank_information(problem, settings), state, jnp.array(False))


class _Descent(NamedTuple):
    """The last point of a self-calibrating path, its top level, and whether it met its guide."""

    last: _Point
    top: Array
    joined: Array


def _next_point(
    problem: Problem, settings: Settings, last: _Point, aim: Aim, entry: Aim, staged: Array
) -> _Point:
    """Solves `aim`, after `entry` if `staged`. Staged points in a row must have the same `aim`.

    Once the path has stopped, this repeats the last point.
    """
    repeatable = last.staged & (last.state.status == Status.CONVERGED)

    def solve(carry: tuple[Array, _Point]) -> tuple[Array, _Point]:
        stages, point = carry
        entering, before = stages == 2, point.state
        start = select(entering, point.entered, before)
        state, known = solve_at(problem, settings, start, select(entering, entry, aim))
        # If the entry stage left the support alone, the last point is the better start, and it may
        # be the answer already.
        same = jnp.all(active(problem.sparsity, state) == active(problem.sparsity, start))
        done = entering & same & repeatable & (state.status == Status.CONVERGED)
        kept = select(entering & same, before, state)._replace(
            iterations=before.iterations + state.iterations,
            status=jnp.where(before.status == Status.SUPPORT_LIMIT, before.status, state.status),
        )
        entered = select(entering | ~staged, state, point.entered)
        return jnp.where(done, 0, stages - 1), _Point(
            kept, select(done, point.known, known), entered, staged
        )

    stopped, zero = is_fatal(last.state.status), jnp.zeros_like(last.state.status)
    state = last.state._replace(status=zero + stopped * int(Status.NOT_REACHED), iterations=zero)
    first = (jnp.where(stopped, 0, 1 + staged), last._replace(state=state))
    return jax.lax.while_loop(lambda carry: carry[0] > 0, solve, first)[1]


def _highest_levels(sparsity: Sparsity, scores: Array, curvature: Array) -> Array:
    """Returns the highest level at which each zero with these scores would enter."""
    tau = holding_tau(sparsity, scores, curvature, False, None)
    return tau / root_curvature(sparsity, curvature)


def _holding_ratio(sparsity: Sparsity, settings: Settings, empty: State) -> Array:
    """Returns a tau that just holds a solution of the empty model, over its root curvature."""
    form, seen = (settings.variational, settings.hyperprior), empty.survey
    felt = jnp.maximum(empty.felt_curvature(), empty.floor)
    tau = jnp.max(holding_tau(sparsity, seen.gradient, felt, *form))
    margin = _WIDTH_MARGIN if settings.variational else _TOP_MARGIN
    return margin * tau / root_curvature(sparsity, jnp.maximum(seen.curvature, empty.floor))


def _needs_guide(problem: Problem, settings: Settings) -> bool:
    """Whether a descent can go astray where the search would not. A guide doubles the compiling."""
    if problem.poisson_counts is not None:
        return True
    return problem.pilot(prices(problem, settings)) is not None and has_few_rows(problem)


def _rejoin(
    problem: Problem, settings: Settings, guide: Node, last: _Point, level: Array
) -> tuple[_Point, Array]:
    """Returns the start for a level, and whether the path is due to hold the terms of the `guide`.

    It is due once it has as many terms, at a level that would admit each of them given the others.
    At the latest, it is due where a term pays its price. If it then lacks any, it starts from them.
    """
    sparsity, solution = problem.sparsity, guide.state
    wanted, support = active(sparsity, solution), active(sparsity, last.state)
    entry = _highest_levels(sparsity, scores_if_dropped(sparsity, guide), solution.survey.curvature)
    due = (jnp.sum(support) >= jnp.sum(wanted)) & jnp.all(~wanted | (level <= entry))
    due |= jnp.all(~wanted | (level**2 <= prices(problem, settings)))
    usable = jnp.isfinite(solution.survey.value) & ~is_fatal(last.state.status)
    guided = _Point.first(problem, settings, solution._replace(floor=last.state.floor))
    return select(due & usable & jnp.any(wanted & ~support), guided, last), due


def num_probes(settings: Settings) -> int:
    """Returns how often the self-calibrating path solves the empty model before its first level.

    The first probe holds the zeros as points, and its scores set the top of the grid. The zeros'
    factors then move the scores and the curvature, so a second one finds the tau that holds them.
    """
    return 1 + settings.variational


def calibrated_path(
    problem: Problem, settings: Settings, num: int, record: Record
) -> tuple[Array, Any]:
    """Solves `num` levels, from the empty model down, with tau following the curvature.

    It returns the levels, and the record of each. If the problem's first scores can mislead, the
    automatic fit is a guide that the path rejoins, at most once.
    """
    sparsity, hyperprior, dtype = problem.sparsity, settings.hyperprior, problem.start.dtype
    candidates = jnp.maximum(jnp.sum(sparsity.penalised), 1).astype(dtype)
    crowded = -ndtri(_NOISE_SHARE * settings.max_support(problem).astype(dtype) / candidates / 2)
    bottom = jnp.where(
        settings.max_support(problem) < candidates, jnp.fmax(_LOWEST_LEVEL, crowded), _LOWEST_LEVEL
    )
    quiet = quiet_level(sample_size(problem), candidates).astype(dtype)
    guide = search_support(problem, settings).node if _needs_guide(problem, settings) else None
    probes = num_probes(settings)

    def step(carry: _Descent, index: Array) -> tuple[_Descent, Any]:
        """Solves a level, or a probe if the index is negative."""
        (last, top, joined), opening = carry, index == -probes
        level = top * (bottom / top) ** (jnp.maximum(index, 0).astype(dtype) / max(num - 1, 1))
        if guide is not None:
            start, due = _rejoin(problem, settings, guide, last, level)
            due &= ~joined & (index > 0)
            last, joined = select(due, start, last), joined | due
        state = last.state
        # Where the zeros' variances would swamp the noise, terms enter as points at this level, and
        # the factors are then fitted at a higher one.
        lifted = (level < quiet) & settings.variational
        ratio = tau_per_error(jnp.where(lifted, quiet, level), settings.variational, hyperprior)
        holding = _holding_ratio(sparsity, settings, state)
        ratio = jnp.where(~opening & (index <= 0), jnp.maximum(ratio, holding), ratio)
        entry = Aim.of(
            problem,
            settings,
            ratio=tau_per_error(level, False, hyperprior),
            point_valued=True,
            tolerance=_ENTRY_TOLERANCE,
            informed=False,
        )
        aim = Aim.of(problem, settings, ratio=ratio, allowed=index >= 0, point_valued=opening)
        # The first level is solved whatever became of the probes, so that it reports the cause.
        last = last._replace(state=state._replace(status=state.status * (index > 0)))
        point = _next_point(problem, settings, last, aim, entry, lifted & (index > 0))

        state, seen = point.state, point.state.survey
        highest = jnp.max(_highest_levels(sparsity, seen.gradient, seen.curvature))
        highest = jnp.fmax(_TOP_MARGIN * highest, 2 * bottom)
        point = point._replace(state=select(opening, state.with_floor(), state))
        descent = _Descent(point, jnp.where(opening, highest, top), joined)
        return descent, (level, record(state, point.known))

    empty = _Point.first(problem, settings, first_state(problem, settings))
    first = _Descent(empty, 2 * bottom, jnp.array(False))
    records = jax.lax.scan(step, first, jnp.arange(-probes, num))[1]
    return jax.tree.map(lambda leaf: leaf[probes:], records)


def given_path(problem: Problem, settings: Settings, taus: Array, record: Record) -> Any:
    """Solves the given taus from the largest down, and returns them in the caller's order.

    A plain descent skips the true model when a noise scale is estimated: the scale collapses as the
    signals enter, and noise floods in after them. So each term of the automatic fit is put in at
    the first tau that could not hold it at zero, given the rest of that fit.
    """
    sparsity, guide = problem.sparsity, search_support(problem, settings).node
    scores, curvature = scores_if_dropped(sparsity, guide), guide.state.survey.curvature
    entry_tau = holding_tau(sparsity, scores, curvature, settings.variational, settings.hyperprior)
    # At the automatic fit's own tau, all of its terms are in.
    entry_tau = active(sparsity, guide.state) * jnp.fmax(entry_tau, 1.001 * guide.state.tau)
    usable = jnp.isfinite(guide.state.survey.value)
    origin = select(usable, guide.state, first_state(problem, settings))

    def step(carry: tuple[_Point, Array], tau: Array) -> tuple[tuple[_Point, Array], Any]:
        last, entered = carry
        wanted = usable & (entry_tau >= tau)
        guided = origin.moved_to(jnp.where(sparsity.penalised & ~wanted, 0, origin.point.location))
        restart = (jnp.sum(wanted) > entered) & ~is_fatal(last.state.status)
        last = select(restart, _Point.first(problem, settings, guided), last)
        aim = Aim.of(problem, settings, tau=jnp.where(tau > 0, tau, jnp.nan))
        point = _next_point(problem, settings, last, aim, aim, jnp.array(False))
        return (point, jnp.sum(wanted)), record(point.state._replace(tau=tau), point.known)

    order = jnp.argsort(-taus)
    first = (_Point.first(problem, settings, origin), jnp.array(-1))
    records = jax.lax.scan(step, first, taus[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], records)
