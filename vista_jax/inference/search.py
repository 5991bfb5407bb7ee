"""Choosing the support and tau by extended BIC.

The search holds the coefficients as points, so that thousands of zeros do not add their variances
to the noise, while any other latent variables keep their factors. It walks down a path, takes the
best support, and tries dropping, adding and exchanging terms. Poisson rows are searched first with
the large counts damped. If the problem offers a pilot fit, the moves are tried from there too. It
ends with a solve of the paper's objective at a tau that holds the rest at zero. All of this is one
loop around one call of the solver, because each further call would be compiled again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.levels import SCALE_ALLOWANCE, tau_per_error
from vista_jax.inference.moves import (
    Move,
    Node,
    at_fixed_scales,
    exchange,
    extended_bic,
    keeping_tau,
    prices,
    propose,
    safe_start,
)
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
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.optim.status import Status

_EMPTY, _UNDAMPED, _PATH, _MOVES, _EXCHANGE, _PILOT, _FINAL, _RAISED, _DONE = range(9)

# A residual of this many standard errors changes the extended BIC by far less than one.
_SEARCH_TOLERANCE = 0.01
# A move is wanted only for its score. Where rounding stalls it within this many standard errors, as
# under a tiny scale, that is off by about a hundredth for each term, and it leaves no doubt.
_SCORABLE = 0.1
# Each step of the path goes to this share of the strongest score that is still held at zero.
_LEVEL_STEP = 0.85
# The path ends at this share of the score that would pay a term's price, or this many prices
# above the best score, whichever comes first.
_LOWEST_LEVEL = 0.7
_HOPELESS = 4.0
# Terms added in a row without a new best. They let a true term in beside its proxy, to displace it.
# An add that promises to pay its price is tried for twice as long.
_PATIENCE = 3
# Exchanges tried on the best support once drops and adds are spent. Promising moves follow each.
_EXCHANGES = 3
_IMPROVEMENT = 1e-2
# Damping costs a few solves, so it is skipped unless some row would keep less than this share.
_MILD_DAMPING = 0.25
# If unchosen terms enter the last solve, tau rises by this factor, and the level by about its root.
_RAISE = 16.0
# That may steepen the penalty of a chosen term by this factor at most. It leaves a half-Cauchy's
# almost unchanged, but a narrow hyperprior's would rise with tau, as the lasso's does.
_STEEPENING = 2.0


class Found(NamedTuple):
    """The last solve, and the terms that entered it although the extended BIC left them out."""

    node: Node
    unchosen: Array


class _Search(NamedTuple):
    """The next solve (`phase`, `start`, `aim`, `level`, `move`), and what is known so far.

    `pilot` holds the locations of a second start, if the problem has one, and zeros once tried.
    `damped` says whether the rows still have their damped weights, if the problem has any.
    """

    phase: Array
    start: State
    aim: Aim
    level: Array
    move: Move
    current: Node
    best: Node
    tried: Array
    exchanges: Array
    pilot: Array | None
    damped: Array | None
    misses: Array
    doubt: Array
    steps: Array
    iterations: Array


def _damped_weights(problem: Problem) -> Array | None:
    """Returns weights of the same sum, under which no Poisson count far outweighs a typical one.

    A row informs in proportion to its count. While real terms are missing, a few large counts
    therefore decide every score, and among many columns some false ones fit those few better.
    """
    counts = problem.poisson_counts
    if counts is None:
        return None
    weights = problem.row_weights
    typical = jnp.exp(jnp.average(jnp.log1p(counts), weights=weights))
    damping = typical / (typical + counts)
    return weights * damping / jnp.average(damping, weights=weights)


def _final_tau(problem: Problem, settings: Settings, state: State) -> Array:
    sparsity, count = problem.sparsity, sample_size(problem)
    zeros = sparsity.penalised & ~active(sparsity, state)
    squared_level = jnp.log(count) + 2 * settings.gamma * jnp.log(
        jnp.maximum(jnp.sum(sparsity.penalised), 1)
    )
    if settings.variational:
        # Each zero's factor adds at most 2 / level**2 degrees of freedom of noise.
        squared_level = jnp.maximum(
            squared_level, 2 * jnp.sum(zeros) / (SCALE_ALLOWANCE * jnp.sqrt(count))
        )
    return keeping_tau(sparsity, settings, state, jnp.sqrt(squared_level))


def _scorable(node: Node) -> Array:
    """Whether a solve came near enough to a stationary point for its score to be trusted."""
    state = node.state
    residual = jnp.maximum(state.survey.residual, jnp.max(state.survey.violation))
    # A fit that interpolates a few rows is ruled out, however much further its scale would fall.
    settled = (residual < _SCORABLE) | jnp.isposinf(node.score)
    return (state.status == Status.CONVERGED) | ((state.status == Status.PRECISION) & settled)


def _learn(search: _Search, node: Node) -> _Search:
    """Updates the best and current supports, and the record of moves, with a new solution."""
    move, status = search.move, node.state.status
    moving, exchanging = search.phase == _MOVES, search.phase == _EXCHANGE
    # Scores under the damped weights say nothing of those under the true ones.
    improved = (search.phase <= _UNDAMPED) | (node.score < search.best.score - _IMPROVEMENT)
    on_trial = (move.adds | exchanging | (search.phase == _PILOT)) & jnp.isfinite(node.score)
    kept = (search.phase <= _PATH) | (node.score < search.current.score) | on_trial
    # After a drop, the terms that remain deserve another look. After an add, the candidates do.
    held = node.state.point.location != 0
    changed = kept & jnp.any(held != (search.current.state.point.location != 0))
    tried = search.tried & ~(changed & (move.adds ^ held))
    misses = jnp.where(exchanging, _PATIENCE, moving * (search.misses + move.adds))
    failed = (moving | exchanging) & move.promising & ~_scorable(node)
    return search._replace(
        current=select(kept, node, search.current),
        best=select(improved, node, search.best),
        tried=((moving | exchanging) & move.members) | (moving & tried & ~improved),
        exchanges=jnp.where(improved, 0, search.exchanges + exchanging),
        misses=jnp.where(improved, 0, misses),
        doubt=jnp.where(improved, 0, jnp.where(failed, status, search.doubt)),
    )


def _next_level(
    problem: Problem, settings: Settings, price: Array, search: _Search
) -> tuple[Array, Array]:
    """Returns whether the path goes on, and the level of the next solve, in root prices."""
    sparsity, last = problem.sparsity, search.current
    seen, support = last.state.survey, active(sparsity, last.state)
    errors = jnp.sqrt(price * sparsity.groups.mean(jnp.maximum(seen.curvature, last.state.floor)))
    pressure = jnp.max(
        jnp.where(sparsity.penalised & ~support, sparsity.groups.rms(seen.gradient) / errors, 0)
    )
    hopeless = last.score > search.best.score + _HOPELESS * jnp.max(price * support)
    # A step that changed nothing would repeat itself if it failed, or fell well short of its level,
    # as it can where tau and the support chase each other.
    stuck = (
        (search.phase == _PATH)
        & jnp.all(support == active(sparsity, search.start))
        & ((last.state.status != 0) | (pressure > search.level / _LEVEL_STEP**0.5))
    )
    on_path = (
        (search.phase <= _PATH)
        & (pressure > _LOWEST_LEVEL)
        & ~hopeless
        & ~stuck
        & (jnp.sum(support) < settings.max_support(problem))
    )
    return on_path, jnp.where(on_path, _LEVEL_STEP * pressure, 1)


def _plan(problem: Problem, settings: Settings, price: Array, search: _Search) -> _Search:
    """Chooses the next solve."""
    sparsity, last, best = problem.sparsity, search.current, search.best
    support, limit = active(sparsity, last.state), settings.max_support(problem)
    on_path, level = _next_level(problem, settings, price, search)

    current = select((search.phase <= _PATH) & ~on_path, best, last)
    move = propose(sparsity, price, current, search.tried)
    too_large = jnp.sum(active(sparsity, current.state) ^ move.members) > limit
    weary = move.adds & (search.misses >= _PATIENCE * (1 + move.promising))
    moving = move.members.any() & ~too_large & ~weary
    alive = (
        jnp.isfinite(best.score)
        & (best.state.status != Status.RUNAWAY)
        & (search.steps < 50 + 4 * settings.capacity)
    )
    blocked = too_large & move.promising & (current.score <= best.score)

    spent = ~on_path & ~moving & ~blocked & (search.exchanges < _EXCHANGES)
    move = jax.lax.cond(
        spent, lambda: exchange(sparsity, price, best, search.exchanges), lambda: move
    )
    current = select(spent, best, current)
    phase = jnp.select(
        [~alive, on_path, moving, spent & move.members.any()],
        [_FINAL, _PATH, _MOVES, _EXCHANGE],
        _FINAL,
    )

    own = tau_per_error(level * jnp.sqrt(price), False, settings.hyperprior)
    # A path step at most doubles the support, so that no flood passes between two scores.
    room = jnp.minimum(limit, 2 * jnp.sum(support) + 8 * jnp.max(sparsity.groups.size(price)))
    searching = search.aim._replace(
        own=own,
        allowed=on_path | (active(sparsity, current.state) ^ move.members),
        max_support=jnp.where(on_path, room, limit).astype(jnp.int32),
    )
    final = Aim.of(problem, settings, tau=_final_tau(problem, settings, best.state))
    taken = move._replace(members=move.members & ((phase == _MOVES) | (phase == _EXCHANGE)))
    moved = safe_start(problem, settings, current, taken)
    start = select(on_path, last.state, current.state.moved_to(moved))
    planned = search._replace(
        phase=phase,
        start=select(phase == _FINAL, best.state, start),
        aim=select(phase == _FINAL, final, searching),
        level=level,
        move=move,
        current=current,
        doubt=jnp.where((phase == _FINAL) & blocked, int(Status.SUPPORT_LIMIT), search.doubt),
    )
    if search.damped is not None:
        undamped = planned._replace(
            phase=jnp.full_like(phase, _UNDAMPED),
            start=best.state,
            aim=searching._replace(allowed=active(sparsity, best.state)),
            damped=jnp.array(False),
            steps=jnp.zeros_like(search.steps),
        )
        planned = select(search.damped & (phase >= _EXCHANGE), undamped, planned)
    if search.pilot is None:
        return planned

    restart = best.state.moved_to(search.pilot)
    piloted = active(sparsity, restart)
    novel = jnp.any(piloted & ~active(sparsity, best.state)) & (jnp.sum(piloted) <= limit)
    restarted = planned._replace(
        phase=jnp.full_like(phase, _PILOT),
        start=restart,
        aim=searching._replace(allowed=piloted),
        pilot=jnp.zeros_like(search.pilot),
    )
    return select((planned.phase == _FINAL) & alive & ~blocked & novel, restarted, planned)


def _conclude(sparsity: Sparsity, settings: Settings, search: _Search, node: Node) -> _Search:
    """Keeps a solve of the paper's objective, and raises tau once if unchosen terms entered it.

    A chance correlation among fixed draws can widen a zero's factor more than the first tau allows
    for. Heavy tails can too, but there a higher tau seldom helps, so only draws get a second solve.
    """
    new, old, first = node.state, search.current.state, search.phase == _FINAL
    chosen, held, before = (active(sparsity, state) for state in (search.best.state, new, old))
    converged = new.status == Status.CONVERGED
    spared = held & (new.tau * new.survey.lam <= _STEEPENING * old.tau * old.survey.lam)
    fewer = jnp.sum(held & ~chosen) < jnp.sum(before & ~chosen)
    better = converged & fewer & jnp.all(spared | ~chosen)
    again = first & converged & jnp.any(held & ~chosen) & (settings.noise is not None)
    return search._replace(
        phase=jnp.where(again, _RAISED, jnp.full_like(search.phase, _DONE)),
        aim=search.aim._replace(tau=_RAISE * search.aim.tau),
        current=select(first | better, node, search.current),
    )


def search_support(problem: Problem, settings: Settings) -> Found:
    """Returns a stationary point of the paper's objective on the support of least extended BIC."""
    price, weights = prices(problem, settings), _damped_weights(problem)

    def advance(search: _Search) -> _Search:
        rows = problem
        if weights is not None and search.damped is not None:
            rows = problem.reweight(jnp.where(search.damped, weights, problem.row_weights))
        state, known = solve_at(rows, settings, search.start, search.aim)
        state = select(search.phase == _EMPTY, state.with_floor(), state)
        node = Node(state, at_fixed_scales(rows, known), extended_bic(rows, price, state))
        planned = _plan(rows, settings, price, _learn(search, node))
        if weights is not None:
            # Damped rows may let a variance collapse, for good, where the true ones would not.
            status = planned.best.state.status
            failed = (status != Status.CONVERGED) & (status != Status.SUPPORT_LIMIT)
            afresh = first._replace(damped=jnp.array(False))
            planned = select((planned.phase == _UNDAMPED) & failed, afresh, planned)
        concluded = _conclude(problem.sparsity, settings, search, node)
        planned = select(search.phase >= _FINAL, concluded, planned)
        return planned._replace(
            steps=planned.steps + 1, iterations=search.iterations + state.iterations
        )

    start, count = first_state(problem, settings), jnp.array(0, jnp.int32)
    aim = Aim.of(
        problem,
        settings,
        own=jnp.sqrt(price),
        allowed=False,
        point_valued=True,
        tolerance=_SEARCH_TOLERANCE,
    )
    blank = Node(start, blank_information(problem, settings), start.tau * jnp.inf)
    no_move = Move(aim.allowed, jnp.array(False), jnp.array(False), start.point.location)
    first = _Search(
        phase=jnp.array(_EMPTY),
        start=start,
        aim=aim,
        level=blank.score,
        move=no_move,
        current=blank,
        best=blank,
        tried=aim.allowed,
        exchanges=count,
        pilot=problem.pilot(price),
        damped=None if weights is None else jnp.any(weights < _MILD_DAMPING * problem.row_weights),
        misses=count,
        doubt=count,
        steps=count,
        iterations=count,
    )
    done = jax.lax.while_loop(lambda search: search.phase != _DONE, advance, first)
    state = done.current.state
    # A promising move that could not be solved leaves the support in doubt, and the status says so.
    status = jnp.where(state.status == Status.CONVERGED, done.doubt, state.status)
    state = state._replace(status=status, iterations=done.iterations)
    unchosen = active(problem.sparsity, state) & ~active(problem.sparsity, done.best.state)
    return Found(done.current._replace(state=state), unchosen)
