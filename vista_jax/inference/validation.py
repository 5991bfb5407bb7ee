"""Choosing the support and tau by cross-validation, with the folds batched.

Each fold adds terms in turn, by the score test. A falling tau would admit them by their plain
scores instead, which understate a term that is correlated with the support, and would need more
terms for the same loss. After each step the paper's objective is solved at a low tau that holds
the rest at zero, and the held-out rows judge that solution. As in the search, one loop surrounds
one call of the solver.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from vista_jax.inference.held_out import assign_folds, row_losses, total_loss
from vista_jax.inference.information import Information
from vista_jax.inference.levels import quiet_level, tau_per_error
from vista_jax.inference.moves import (
    Node,
    at_fixed_scales,
    keeping_tau,
    price_factors,
    prices,
    safe_start,
    strongest,
)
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
from vista_jax.models.problem import Problem, has_few_rows
from vista_jax.models.sites import unflatten
from vista_jax.optim.status import Status

_GROW, _HOLD, _RAISE, _FINAL, _DONE = range(5)
_AXIS = "fold"

# Under a Gamma hyperprior of this shape, a term of z standard errors shrinks by about shape / z of
# them. Below 4, a classifier is still too sure. A regression gains nothing by it.
_SHAPE = 4.0
# The support grows at this level, so low that a weak term stays until its partner comes, as in a
# contrast between two near copies.
_GROWING_LEVEL = 0.05
_GROWING_TOLERANCE = 0.05
# A step adds one more term for every this many in the support.
_STRIDE = 20
# Terms added in a row without a new least score. A step that does not converge counts as more.
_PATIENCE = 15
_FAILURE_MISSES = 5
# Where the classes separate, a solve creeps on for long. Only the chosen one is worth finishing.
_TRIAL_ITERATIONS = 100
# Among many steps of nearly equal loss, the least is mostly luck. So each term must save this much
# held-out deviance.
_PRICE = 2.0
# With many rows nearly any term pays that. So a step must also beat the best by this share of the
# loss, or, where the terms explain little, by this share of what they explain.
_LOSS_MARGIN = 0.02
_GAIN_MARGIN = 0.1


class _Scores(NamedTuple):
    """Priced held-out deviances: the empty model's, the least, and the terms added since that."""

    empty: Array
    least: Array
    misses: Array


class _Walk(NamedTuple):
    """The next solve (`phase`, `start`, `aim`), the growing support, and the best step so far.

    `baseline` is the loss of each row under the whole data's empty model. `piloted` flags the terms
    of the fold's own pilot fit, if it has one, which are added first.
    """

    phase: Array
    start: State
    aim: Aim
    grown: Node
    tried: Array
    piloted: Array | None
    best: Node
    scores: _Scores
    baseline: Array
    iterations: Array
    first: Array


def for_prediction(problem: Problem, settings: Settings) -> Settings:
    """Gives a classifier's weights a Gamma hyperprior of mean one, unless the user chose another.

    A half-Cauchy lets them fall to zero at no cost. Where the classes separate, nothing in the
    variational objective would then keep the coefficients from growing by thousands.
    """
    if settings.hyperprior is not None or not problem.classifies:
        return settings
    return dataclasses.replace(settings, hyperprior=dist.Gamma(_SHAPE, _SHAPE, validate_args=False))


def largest_margin(problem: Problem) -> Array:
    """Returns the most held-out deviance that is given up for the sake of fewer terms."""
    return _LOSS_MARGIN * sample_size(problem)


def _of_whole(value: Array) -> Array:
    """Gives every fold the value of the run that holds nothing out."""
    return jax.lax.psum(jnp.where(jax.lax.axis_index(_AXIS) == 0, value, 0), _AXIS)


def _growing_aim(problem: Problem, settings: Settings) -> Aim:
    level = _GROWING_LEVEL * jnp.ones_like(problem.start)
    return Aim.of(
        problem,
        settings,
        own=tau_per_error(level, False, settings.hyperprior),
        allowed=False,
        point_valued=True,
        tolerance=_GROWING_TOLERANCE,
    )


def _low_tau(training: Problem, settings: Settings, state: State, spare_scale: bool) -> Array:
    """Returns the lowest tau that keeps the zeros of a solution at zero, and quiet."""
    sparsity = training.sparsity
    zeros = jnp.sum(sparsity.penalised & ~active(sparsity, state))
    quiet = quiet_level(sample_size(training), zeros, spare_scale)
    return keeping_tau(sparsity, settings, state, jnp.fmax(_GROWING_LEVEL, quiet))


def _after_growing(training: Problem, settings: Settings, walk: _Walk, node: Node) -> _Walk:
    """Keeps the larger support, if it could be solved, and plans the solve that holds it."""
    state = select(walk.first, node.state.with_floor(), node.state)
    node = Node(state, at_fixed_scales(training, node.known), node.score)
    grown = select(walk.first | jnp.isfinite(node.state.survey.value), node, walk.grown)
    # A higher level would push out the weak terms that prediction needs.
    tau = _low_tau(training, settings, grown.state, spare_scale=False)
    aim = Aim.of(training, settings, tau=tau, informed=False)
    return walk._replace(phase=jnp.array(_HOLD), start=grown.state, aim=aim, grown=grown)


def _judge(problem: Problem, price: Array, walk: _Walk, node: Node, loss: Array) -> _Walk:
    """Scores a step by the `loss` of all the folds, and keeps it if it clearly beats the best."""
    state, deviance = node.state, problem.deviance(loss)
    score = deviance + jnp.sum(jnp.where(active(problem.sparsity, state), price, 0))
    # A step that did not converge competes too: to pass over it would hide that the fit is poor.
    usable = jnp.isfinite(state.survey.value) & ~jnp.isnan(score)
    score = _of_whole(jnp.where(usable, score, jnp.inf)).astype(state.tau.dtype)
    empty = jnp.where(walk.first, score, walk.scores.empty)
    # A log-density has no natural zero, so its margin is capped at what a squared error's would be.
    margin = jnp.minimum(
        jnp.abs(problem.deviance((1 + _LOSS_MARGIN) * loss) - deviance), largest_margin(problem)
    )
    margin = jnp.clip(_GAIN_MARGIN * (empty - score), 0, margin)
    misses = walk.scores.misses + _FAILURE_MISSES * _of_whole(state.status != Status.CONVERGED)
    misses = jnp.where(score < walk.scores.least, 0, misses).astype(jnp.int32)
    return walk._replace(
        best=select(
            walk.first | (score + margin < walk.best.score), node._replace(score=score), walk.best
        ),
        scores=_Scores(empty, jnp.minimum(score, walk.scores.least), misses),
        first=jnp.array(False),
    )


def _plan(training: Problem, settings: Settings, price: Array, growing: Aim, walk: _Walk) -> _Walk:
    """Plans the next terms, or the last solve."""
    sparsity, grown, scores = training.sparsity, walk.grown, walk.scores
    support = active(sparsity, grown.state)
    room = settings.max_support(training) - jnp.sum(support)
    open_ = sparsity.penalised & ~support & ~walk.tried & (sparsity.groups.size(price) <= room)
    if walk.piloted is not None:
        open_ &= walk.piloted | ~jnp.any(open_ & walk.piloted)
    count = 1 + _of_whole(jnp.sum(support, dtype=jnp.int32)) // _STRIDE
    move = strongest(sparsity, price, grown, open_, jnp.minimum(count, room))
    possible = _of_whole(move.members.any() & jnp.isfinite(grown.state.survey.value)) > 0
    going = possible & (scores.misses < _PATIENCE)

    def grow() -> _Walk:
        return walk._replace(
            phase=jnp.array(_GROW),
            start=grown.state.moved_to(safe_start(training, settings, grown, move)),
            aim=growing._replace(allowed=support | move.members),
            tried=walk.tried | move.members,
            scores=scores._replace(misses=scores.misses + count),
        )

    return jax.lax.cond(going, grow, lambda: _plan_last(training, settings, walk))


def _plan_last(training: Problem, settings: Settings, walk: _Walk) -> _Walk:
    """Plans to finish the chosen step, at a higher tau if the zeros' noise would bias a scale."""
    chosen = walk.best.state
    tau = chosen.tau
    if settings.variational and not training.classifies:
        tau = jnp.maximum(tau, _low_tau(training, settings, chosen, spare_scale=True))
    phase = jnp.where(_of_whole(tau > chosen.tau) > 0, _RAISE, _FINAL)
    return walk._replace(phase=phase, start=chosen, aim=Aim.of(training, settings, tau=tau))


def _after_raising(training: Problem, walk: _Walk, node: Node) -> _Walk:
    """Ends at the higher tau, unless it changes the support or costs more than a term's price."""
    sparsity, chosen = training.sparsity, walk.best.state
    before, after = (
        training.deviance(training.prediction_loss(unflatten(training.sites, state.point.location)))
        for state in (chosen, node.state)
    )
    same = jnp.all(active(sparsity, node.state) == active(sparsity, chosen))
    kept = _of_whole(same & (after < before + _PRICE) & (node.state.status == Status.CONVERGED)) > 0
    return walk._replace(
        phase=jnp.where(kept, _DONE, _FINAL),
        aim=walk.aim._replace(tau=chosen.tau),
        best=select(kept, node, walk.best),
    )


def _cut_short(problem: Problem, settings: Settings, chosen: Node) -> Array:
    """Whether the limit leaves no room for another step, and keeps out a term that is clearly real.

    Among many zeros some pay this rule's low price by chance, so the extended BIC's is asked.
    """
    sparsity, limit = problem.sparsity, settings.max_support(problem)
    support, price = active(sparsity, chosen.state), prices(problem, settings)
    step = sparsity.groups.size(price) + jnp.sum(support) // _STRIDE
    barred = sparsity.penalised & ~support & (jnp.sum(support) + step > limit)
    wanted = strongest(sparsity, price, chosen, barred, jnp.array(1)).promising
    return wanted & (limit < jnp.sum(sparsity.penalised))


def _piloted(training: Problem, settings: Settings) -> Array | None:
    """Flags the terms of a fold's pilot. On wide Poisson data without one, the search stands in."""
    pilot = training.pilot(prices(training, settings))
    if pilot is None and training.poisson_counts is not None and has_few_rows(training):
        pilot = search_support(training, settings).node.state.point.location
    return None if pilot is None else training.sparsity.groups.any(pilot != 0)


def _walk(problem: Problem, settings: Settings, held: Array) -> tuple[State, Information]:
    """Runs one fold, whose `held` rows are left out, in step with the others."""
    training = problem.reweight(problem.row_weights * ~held).prepare()
    price = _PRICE * price_factors(problem.sparsity)
    growing = _growing_aim(training, settings)

    def after_holding(walk: _Walk, node: Node) -> _Walk:
        losses = row_losses(problem, node.state.point.location)
        walk = walk._replace(baseline=jnp.where(walk.first, _of_whole(losses), walk.baseline))
        loss = total_loss(problem, jax.lax.psum(jnp.where(held, losses, 0), _AXIS), walk.baseline)
        return _plan(training, settings, price, growing, _judge(problem, price, walk, node, loss))

    def advance(walk: _Walk) -> _Walk:
        limit = jnp.where(
            walk.phase >= _RAISE,
            jnp.where(held.any(), 0, settings.max_iterations),
            jnp.minimum(settings.max_iterations, _TRIAL_ITERATIONS),
        )
        limited = dataclasses.replace(settings, max_iterations=limit)
        state, known = solve_at(training, limited, walk.start, walk.aim)
        node = Node(state, known, walk.best.score)
        walk = walk._replace(iterations=walk.iterations + state.iterations)
        branches = (
            lambda: _after_growing(training, settings, walk, node),
            lambda: after_holding(walk, node),
            lambda: _after_raising(training, walk, node),
            lambda: walk._replace(phase=jnp.array(_DONE), best=node),
        )
        return jax.lax.switch(walk.phase, branches)

    start, count = first_state(training, settings), jnp.array(0, jnp.int32)
    blank = Node(start, blank_information(training, settings), start.tau * jnp.inf)
    first = _Walk(
        phase=jnp.array(_GROW),
        start=start,
        aim=growing,
        grown=blank,
        tried=jnp.zeros_like(problem.sparsity.penalised),
        piloted=_piloted(training, settings),
        best=blank,
        scores=_Scores(blank.score, blank.score, count),
        baseline=jnp.zeros(held.shape, problem.start.dtype),
        iterations=count,
        first=jnp.array(True),
    )
    done = jax.lax.while_loop(lambda walk: walk.phase != _DONE, advance, first)
    state = done.best.state
    limited = (state.status == Status.CONVERGED) & _cut_short(training, settings, done.best)
    status = jnp.where(limited, int(Status.SUPPORT_LIMIT), state.status)
    return state._replace(status=status, iterations=done.iterations), done.best.known


def cross_validate(problem: Problem, settings: Settings, folds: int) -> tuple[State, Information]:
    """Returns the whole data's solution at the step that the held-out loss chooses."""
    fold_of_row = assign_folds(jax.random.fold_in(settings.random_key, 1), problem, folds)
    # Run 0 holds nothing out.
    runs = jax.vmap(lambda fold: _walk(problem, settings, fold_of_row == fold), axis_name=_AXIS)
    return jax.tree.map(lambda leaf: leaf[0], runs(jnp.arange(folds + 1)))
