"""One warm-started solve of a problem, on a working set where the problem offers one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.information import Information, information
from vista_jax.inference.levels import resting_group_log_scales, resting_log_scale, root_curvature
from vista_jax.inference.objective import Misfit
from vista_jax.inference.settings import Settings
from vista_jax.inference.working_set import choose, narrowed, oversized, screens, working_size
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.models.sites import unflatten
from vista_jax.optim.newton import Variables
from vista_jax.optim.objective import NewtonSystem, Objective, Survey, survey
from vista_jax.optim.relaxation import Relaxation
from vista_jax.optim.solve import NEGLIGIBLE, RUNNING, Solved, solve
from vista_jax.optim.status import Status
from vista_jax.penalty.groups import Groups
from vista_jax.penalty.hyperprior import runs_away

# Under separation the curvature vanishes as the fit improves. If tau followed it all the way down,
# nothing would keep the coefficients finite, so it follows only to this share of the empty model's.
_CURVATURE_FLOOR = 1 / 16


class State(NamedTuple):
    """A solution, with what the next solve needs for a warm start.

    Attributes:
        point: The locations and log widths.
        wide: Which coordinates have a factor rather than a point.
        tau: The strength of the penalty.
        survey: The measurements at the point.
        floor: The least curvature that tau follows.
        iterations: The rounds that the solve took.
        status: How it ended.
        relaxation: How far to overshoot the widths of the zeros outside a working set.
        restless: The zeros whose widths did not settle outside it, and which now stay inside.
    """

    point: Variables
    wide: Array
    tau: Array
    survey: Survey
    floor: Array
    iterations: Array
    status: Array
    relaxation: Relaxation
    restless: Array

    def moved_to(self, location: Array) -> State:
        """Returns a start with other locations."""
        return self._replace(point=self.point._replace(location=location))

    def with_floor(self) -> State:
        """Takes this solution, of the empty model, as the reference for the curvature."""
        return self._replace(floor=_CURVATURE_FLOOR * self.survey.curvature)

    def felt_curvature(self, signed: bool = False) -> Array:
        """Returns the curvature that sets each width, or the location's where none is measured.

        The two differ under fixed draws, and under a quadrature over a wide predictor. A
        negative one counts as measured only if `signed`.
        """
        if self.point.log_width is None:
            return self.survey.curvature
        measured = self.survey.pull * jnp.exp(-2 * self.point.log_width) / 2
        usable = (jnp.abs(measured) if signed else measured) > 0
        return jnp.where(self.wide & usable, measured, self.survey.curvature)


class Aim(NamedTuple):
    """What one solve is to reach. Every field is data, so one compiled solver serves them all.

    Attributes:
        tau: A given tau, used where `ratio` is zero.
        ratio: If positive, tau is this multiple of the root mean curvature throughout the solve.
        own: If positive, each coordinate instead has this multiple of its own root curvature.
        allowed: Which zeros may enter.
        point_valued: Whether the penalised coordinates go without a factor.
        max_support: The most nonzero penalised coordinates.
        tolerance: The largest residual, in standard errors.
        informed: Whether to compute the `Information`.
    """

    tau: Array
    ratio: Array
    own: Array
    allowed: Array
    point_valued: Array
    max_support: Array
    tolerance: Array
    informed: Array

    @classmethod
    def of(cls, problem: Problem, settings: Settings, **changes: Any) -> Aim:
        """Returns a full-accuracy aim with the given fields changed, all in fixed types."""
        zero, zeros = jnp.zeros((), problem.start.dtype), jnp.zeros_like(problem.start)
        limit, tolerance = settings.max_support(problem), zero + settings.tolerance
        base = cls(
            zero, zero, zeros, zeros == 0, zero != 0, limit, tolerance.astype(zero.dtype), zero == 0
        )
        return cls(
            *(
                jnp.broadcast_to(jnp.asarray(changes.get(name, old), old.dtype), old.shape)
                for name, old in base._asdict().items()
            )
        )


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """Chooses between two pytrees. A `where` would compile a kernel for every leaf."""
    return jax.lax.cond(condition, lambda: chosen, lambda: other)


def active(sparsity: Sparsity, state: State) -> Array:
    """Flags the penalised coordinates that are in the model."""
    return sparsity.selected(state.point.location)


def first_state(problem: Problem, settings: Settings) -> State:
    """Returns the problem's start, with every penalised coordinate at zero."""
    penalised = problem.sparsity.penalised
    location = jnp.where(penalised, 0, problem.start)
    zeros, zero = jnp.zeros_like(location), jnp.zeros((), location.dtype)
    curvature, log_width = zeros + 1, None
    if settings.variational:
        curvature = jnp.abs(problem.curvature(unflatten(problem.sites, location), None, curvature))
        curvature = jnp.where(curvature > 0, curvature, 1)
        log_width = -jnp.log(4 + 4 * curvature) / 2  # Half a standard error, and at most a half.
    seen = Survey(zero, zero, zeros + 1, zeros, curvature, zeros, zero, zeros)
    count = jnp.array(0, jnp.int32)
    point, plain = Variables(location, log_width), Relaxation(zero, zero + 1)
    return State(point, ~penalised, zero + 1, seen, zeros, count, count, plain, zeros != 0)


def _tau(sparsity: Sparsity, aim: Aim, floor: Array, curvature: Array) -> Array:
    return jnp.where(
        aim.ratio > 0, aim.ratio * root_curvature(sparsity, jnp.maximum(curvature, floor)), aim.tau
    )


def _strength(sparsity: Sparsity, aim: Aim, floor: Array, tau: Array, curvature: Array) -> Array:
    own = aim.own * jnp.sqrt(sparsity.groups.mean(jnp.maximum(curvature, floor)))
    return jnp.where(aim.own > 0, own, sparsity.strength(tau))


def _objective(
    misfit: Misfit, groups: Groups, settings: Settings, aim: Aim, strength: Callable[[Array], Array]
) -> Objective:
    return Objective(
        misfit,
        misfit.curvature,
        strength,
        misfit.penalised,
        aim.allowed,
        misfit.wide,
        groups,
        settings.hyperprior,
        aim.max_support,
        misfit.reach,
        draw_sd=None if misfit.noise is None else misfit.sd,
    )


def _screened_rest(
    sparsity: Sparsity, settings: Settings, state: State, old: Array, tau: Array, moving: Array
) -> tuple[Array, Relaxation]:
    """Returns log widths that are stationary, since the zeros outside a working set keep them."""
    if sparsity.groups.trivial:
        resting = resting_log_scale(tau, state.felt_curvature(), settings.hyperprior)
    else:
        felt = state.felt_curvature(signed=True)
        resting = resting_group_log_scales(sparsity.groups, tau, felt, old, settings.hyperprior)
    # Wider zeros flatten the misfit, which widens them all again, so their mean overshoots.
    step = jnp.sum(jnp.where(moving, resting - old, 0)) / jnp.maximum(jnp.sum(moving), 1)
    relaxation = state.relaxation.after(step)
    return resting + (relaxation.gain - 1) * step, relaxation


def _rest_widths(
    problem: Problem, settings: Settings, state: State, strength: Array, wide: Array
) -> State:
    """Puts the zeros' widths, and any that were not in use, near their optimum."""
    old = state.point.log_width
    if old is None:
        return state
    sparsity, curvature = problem.sparsity, state.survey.curvature
    zero = sparsity.penalised & ~active(sparsity, state) & ~state.restless
    tau = jnp.where(sparsity.penalised, strength, 1)
    if screens(problem, settings):
        moving = zero & state.wide & (state.iterations > 0)
        resting, relaxation = _screened_rest(sparsity, settings, state, old, tau, moving)
        state = state._replace(relaxation=relaxation)
    else:
        resting = resting_log_scale(tau, curvature, settings.hyperprior)
    kept = jnp.where(state.wide, old, -jnp.log(2 * curvature) / 2)
    log_width = jnp.where(zero, resting, kept)
    return state._replace(point=state.point._replace(log_width=log_width), wide=wide)


def _solve_view(
    misfit: Misfit,
    sparsity: Sparsity,
    settings: Settings,
    aim: Aim,
    state: State,
    whole: Array | bool = True,
) -> tuple[Solved, Array]:
    """Solves a whole problem or a working set, and returns the tau at which it ended too.

    Coordinates whose group is not `whole` here stay at zero, and keep their widths.
    """

    def strength(curvature: Array) -> Array:
        return _strength(
            sparsity, aim, state.floor, _tau(sparsity, aim, state.floor, curvature), curvature
        )

    objective = _objective(misfit, sparsity.groups, settings, aim, strength)
    objective = objective._replace(allowed=aim.allowed & whole, wide=misfit.wide & whole)
    limit = jnp.where(runs_away(settings.hyperprior), 0, settings.max_iterations)
    solved = solve(objective, state.point, state.survey.curvature, aim.tolerance, limit)
    reached = jnp.max(solved.tau) / jnp.max(sparsity.strength())
    tau = jnp.where(
        (aim.ratio > 0) & (reached > 0), reached, jnp.where(aim.ratio > 0, aim.ratio, aim.tau)
    )
    return solved, tau


def _concave(sparsity: Sparsity, state: State) -> Array:
    """Flags where the misfit is concave in a zero, whose width then has no closed form."""
    return sparsity.penalised & state.wide & (sparsity.groups.mean(state.survey.pull) < 0)


def _priority(sparsity: Sparsity, state: State, aim: Aim, strength: Array) -> Array:
    """Ranks the zeros for a place in the working set, by how near they are to entering."""
    pressure = sparsity.groups.rms(state.survey.gradient) / jnp.where(strength > 0, strength, 1)
    # Zeros that may not enter come last, but in order: a move may propose one of them next.
    pressure = jnp.where(aim.allowed, pressure, -1 / (1 + pressure))
    needy = _concave(sparsity, state) | state.restless
    return jnp.nan_to_num(jnp.where(needy, jnp.finfo(jnp.float32).max, pressure))


def _round_status(last: Survey, seen: Survey, barred: Array | bool, aim: Aim, more: Array) -> Array:
    """Judges the whole problem once its working set has converged, if `more` rounds are allowed."""
    residual, before = (
        jnp.maximum(s.residual, jnp.max(jnp.where(barred, 0, s.violation))) for s in (seen, last)
    )
    # Rounding differs between the whole problem and its part, and sets a floor under the residual.
    settled = (residual <= aim.tolerance) | ((residual <= NEGLIGIBLE) & (residual > before / 2))
    blocked = jnp.any(barred & (seen.violation > aim.tolerance))
    return jnp.where(
        settled,
        jnp.where(blocked, int(Status.SUPPORT_LIMIT), int(Status.CONVERGED)),
        jnp.where(more, RUNNING, int(Status.MAX_ITERATIONS)),
    )


def _restless(
    sparsity: Sparsity, state: State, last: Survey, system: NewtonSystem, placed: Array
) -> Array:
    """Adds the width that is furthest from rest, if it kept a round from halving the residual.

    The closed form takes the misfit as quadratic across a factor. In a column that rests on a few
    rows, under heavy tails or separation, it is far from that, and the width would swing for ever.
    A concave zero that is solved and let go swings too, so from then on those stay as well. Any
    that were not `placed`, for want of room, return to the closed form.
    """
    if state.point.log_width is None:
        return state.restless
    residuals = jnp.abs(system.gradient[1]) * jnp.sqrt(system.inverse_diagonal[1])
    worst = jnp.argmax(residuals)
    stalling = (jnp.arange(residuals.size) == worst) & (residuals[worst] > last.residual / 2)
    concave = state.restless.any() & _concave(sparsity, state)
    return (state.restless & placed) | sparsity.groups.any(stalling) | concave


def _screened_round(
    misfit: Misfit, settings: Settings, aim: Aim, state: State, strength: Array, slots: int
) -> tuple[State, Information]:
    """Solves on a working set, then checks stationarity in every coordinate."""
    problem, sparsity = misfit.problem, misfit.problem.sparsity
    free = ~sparsity.penalised | active(sparsity, state)
    # A part of a group cannot enter, and would only take the places of the zeros that can.
    barred = oversized(problem, settings, free)
    priority = jnp.where(barred, -jnp.inf, _priority(sparsity, state, aim, strength))
    chosen, index = choose(problem, settings, jnp.where(free, jnp.inf, priority))
    part, whole = narrowed(sparsity, index)
    part_aim, part_state = jax.tree.map(lambda x: x[index] if x.ndim else x, (aim, state))
    # Tau follows the working set's curvature, from the value that all the coordinates give it.
    unit = part_aim._replace(ratio=jnp.ones_like(aim.ratio))
    whole_tau = _tau(sparsity, aim, state.floor, state.survey.curvature)
    ratio = whole_tau / _tau(part, unit, part_state.floor, part_state.survey.curvature)
    part_aim = part_aim._replace(ratio=jnp.where(aim.ratio > 0, ratio, 0))
    restricted = Misfit(
        problem.restrict(chosen, *misfit.moments(state.point)),
        None,
        part.penalised,
        part_state.wide,
    )
    solved, tau = _solve_view(restricted, part, settings, part_aim, part_state, whole)

    point = jax.tree.map(lambda full, new: full.at[index].set(new), state.point, solved.point)
    misfit = dataclasses.replace(misfit, problem=problem.focus(chosen, restricted.problem))
    curvature = misfit.curvature(point, state.survey.curvature)
    strength = (
        _strength(sparsity, aim, state.floor, tau, jnp.abs(curvature)).at[index].set(solved.tau)
    )
    objective = _objective(misfit, sparsity.groups, settings, aim, lambda _: strength)
    seen, system = survey(objective, point, strength, curvature)
    iterations = state.iterations + solved.iterations
    status = _round_status(state.survey, seen, barred, aim, iterations < settings.max_iterations)
    status = jnp.where(solved.status == Status.CONVERGED, status, solved.status)
    known = information(
        restricted, solved.point, part.groups, slots, aim.informed, status != RUNNING
    )
    known = known._replace(free=known.at_free(index, padding=problem.start.size), columns=index)
    last, placed = state.survey, jnp.zeros_like(free).at[index].set(whole)
    state = state._replace(
        point=point, tau=tau, survey=seen, iterations=iterations, status=status.astype(jnp.int32)
    )
    return state._replace(restless=_restless(sparsity, state, last, system, placed)), known


def num_slots(problem: Problem, settings: Settings) -> int:
    """Returns the most coordinates that can be free."""
    return settings.capacity + sum(site.size for site in problem.sites if not site.sparse)


def blank_information(problem: Problem, settings: Settings) -> Information:
    """Returns an `Information` of the shapes that `solve_at` gives, with nothing free."""
    size, slots, dtype = problem.start.size, num_slots(problem, settings), problem.start.dtype
    working = (
        size - problem.num_screenable + working_size(problem, settings)
        if screens(problem, settings)
        else size
    )
    return Information(
        jnp.full(slots, size, jnp.int32),
        jnp.zeros((slots, slots), dtype),
        jnp.zeros((slots, working), dtype),
        jnp.arange(working, dtype=jnp.int32),
    )


def solve_at(
    problem: Problem, settings: Settings, state: State, aim: Aim
) -> tuple[State, Information]:
    """Finds a stationary point from a warm start, and the information there."""
    sparsity, slots = problem.sparsity, num_slots(problem, settings)
    wide = ~(sparsity.penalised & aim.point_valued)
    misfit = Misfit(problem, settings.noise, sparsity.penalised, wide)

    def advance(carry: tuple[State, Information]) -> tuple[State, Information]:
        state, curvature = carry[0], carry[0].survey.curvature
        tau = _tau(sparsity, aim, state.floor, curvature)
        strength = _strength(sparsity, aim, state.floor, tau, curvature)
        state = _rest_widths(problem, settings, state, strength, wide)
        if screens(problem, settings):
            return _screened_round(misfit, settings, aim, state, strength, slots)
        solved, tau = _solve_view(misfit, sparsity, settings, aim, state)
        known = information(misfit, solved.point, sparsity.groups, slots, aim.informed)
        return state._replace(
            point=solved.point,
            wide=wide,
            tau=tau,
            survey=solved.survey,
            iterations=solved.iterations,
            status=solved.status,
        ), known

    fresh = state._replace(
        survey=state.survey._replace(residual=jnp.full_like(state.tau, jnp.inf)),
        iterations=jnp.array(0, jnp.int32),
        status=jnp.array(RUNNING, jnp.int32),
        restless=jnp.zeros_like(state.restless),
    )
    initial = (fresh, blank_information(problem, settings))
    if screens(problem, settings):
        state, known = jax.lax.while_loop(
            lambda carry: carry[0].status == RUNNING, advance, initial
        )
    else:
        state, known = advance(initial)
    status = jnp.where(aim.max_support < 0, int(Status.SUPPORT_LIMIT), state.status)
    if not settings.variational:
        collapsed = problem.collapsed(unflatten(problem.sites, state.point.location))
        status = jnp.where(collapsed & (status != Status.CONVERGED), int(Status.COLLAPSED), status)
    return state._replace(
        status=jnp.where(runs_away(settings.hyperprior), int(Status.RUNAWAY), status)
    ), known
