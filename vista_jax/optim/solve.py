"""The one loop behind every fit: VISTA changes the support, and Newton steps finish on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vista_jax.optim.newton import Variables, conjugate_gradient, line_search
from vista_jax.optim.objective import Objective, Survey, survey
from vista_jax.optim.optimisers import vista
from vista_jax.optim.status import Status
from vista_jax.penalty.weights import LearnedWeights

RUNNING = -1
# When rounding stops progress, a residual of a fiftieth of a standard error is still an answer.
NEGLIGIBLE = 0.02
_STALLED_ROUNDS = 5
# A weak term can creep for longer than that, gaining less than float32 can show in the objective.
# So a larger residual is blamed on rounding only after this many rounds.
_HOPELESS_ROUNDS = 30
# Zeros are released a few at a time, strongest first. Released together, the proxies of a strong
# signal would all enter beside it, and the concave penalty would then keep some of them.
_RIVAL_SHARE = 0.8
_MAX_ENTRANTS = 32
_TIE = 1e-5
_VISTA_STEPS = 3
_MAX_VISTA_TRIALS = 40
# Tau follows the curvature until it moves by less than this, or for at most this many rounds.
_TAU_DRIFT = 1e-3
_TAU_ROUNDS = 60


class Solved(NamedTuple):
    """A point, the tau of each location, the measurements there, and how the loop ended."""

    point: Variables
    tau: Array
    survey: Survey
    iterations: Array
    status: Array


class _Progress(NamedTuple):
    """The lowest value and residual so far, and the rounds since either fell."""

    value: Array
    residual: Array
    idle: Array


def _entrants(
    objective: Objective, point: Variables, seen: Survey, tau: Array, tolerance: Array
) -> Array:
    """Flags the zeros to release next: the strongest violators that fit in the support."""
    groups = objective.groups
    violating = (seen.violation > tolerance) & groups.leaders(tau)
    pressure = jnp.where(violating, groups.rms(seen.gradient) / (tau * seen.lam), 0)
    top, index = jax.lax.top_k(pressure, min(_MAX_ENTRANTS, tau.size))
    # Identical columns that entered together would share their coefficient at a saddle point.
    distinct = (top < jnp.roll(top, 1) * (1 - _TIE)).at[0].set(True)
    wanted = (top > _RIVAL_SHARE * top[0]) & distinct
    room = objective.max_support - jnp.sum(objective.selected(point))
    fits = jnp.cumsum(jnp.where(wanted, groups.size(tau)[index], 0)) <= room
    return groups.any(jnp.zeros(tau.shape, bool).at[index].set(wanted & fits))


def _vista_steps(
    objective: Objective, point: Variables, seen: Survey, tau: Array, movable: Array, enabled: Array
) -> Variables:
    """Takes a few accepted steps of `vista` in the `movable` locations."""
    penalty = LearnedWeights(objective.hyperprior, initial=seen.lam)
    optimiser = vista(tau, objective.penalised, penalty=penalty, groups=objective.groups)
    known = {"curvature": seen.curvature, "margin": objective.margin(point)}

    def loss(location: Array) -> Array:
        value = objective.smooth(point._replace(location=jnp.where(movable, location, 0)))
        # An infinite loss makes `vista` reject the step and try a shorter one.
        too_far = jnp.any(jnp.abs(location - point.location) > objective.reach)
        return jnp.where(too_far, jnp.inf, value)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        location, state, accepted, trials = carry
        updates, state = optimiser.update(
            state.grad, state, location, value=state.value, grad=state.grad, value_fn=loss, **known
        )
        return (
            optax.apply_updates(location, updates),
            state,
            accepted + (state.rejections == 0),
            trials + 1,
        )

    state = optax.tree.set(
        optimiser.init(point.location), value=seen.smooth, grad=jnp.where(movable, seen.gradient, 0)
    )
    location, *_ = jax.lax.while_loop(
        lambda c: enabled & (c[2] < _VISTA_STEPS) & (c[3] < _MAX_VISTA_TRIALS),
        step,
        (point.location, state, jnp.array(0), jnp.array(0)),
    )
    return point._replace(location=location)


def solve(
    objective: Objective,
    start: Variables,
    curvature: Array,
    tolerance: Array,
    max_iterations: Array,
) -> Solved:
    """Runs rounds of VISTA or Newton steps until every scale-free residual is below `tolerance`.

    Args:
        objective: What to minimise.
        start: The first point.
        curvature: A first guess of the diagonal curvature.
        tolerance: The largest residual to accept, in standard errors.
        max_iterations: The most rounds to take.
    """
    eps = float(jnp.finfo(curvature.dtype).eps)

    def advance(carry: tuple[Solved, _Progress]) -> tuple[Solved, _Progress]:
        (point, tau, last, count, _), best = carry
        curvature = objective.curvature(point, last.curvature)
        wanted = objective.strength(jnp.abs(curvature))
        drifted = jnp.any(jnp.abs(wanted - tau) > _TAU_DRIFT * tau) & (count < _TAU_ROUNDS)
        tau = jnp.where(drifted, wanted, tau)
        seen, system = survey(objective, point, tau, curvature)

        violation = jnp.max(seen.violation)
        residual = jnp.maximum(seen.residual, violation)
        noise = 32 * eps * jnp.abs(seen.value) + 3 * eps**0.5
        gained = drifted | (seen.value < best.value - noise) | (residual < 0.8 * best.residual)
        idle = jnp.where(gained, 0, best.idle + 1)
        best = _Progress(
            jnp.where(gained, seen.value, best.value),
            jnp.where(gained, residual, best.residual),
            idle,
        )

        entrants = _entrants(objective, point, seen, tau, tolerance)
        # Scores mean little until the current support has nearly settled.
        entering = (violation > tolerance) & (
            seen.residual < jnp.maximum(0.3 * violation, tolerance)
        )
        stalled = idle >= _STALLED_ROUNDS
        outcomes = [
            (~jnp.isfinite(seen.value), Status.NOT_FINITE),
            ((residual <= tolerance) | (stalled & (residual <= NEGLIGIBLE)), Status.CONVERGED),
            (entering & ~entrants.any() & (seen.residual < NEGLIGIBLE), Status.SUPPORT_LIMIT),
            (idle >= _HOPELESS_ROUNDS, Status.PRECISION),
            (count >= max_iterations, Status.MAX_ITERATIONS),
        ]
        status = jnp.array(RUNNING, jnp.int32)
        for happened, code in reversed(outcomes):
            status = jnp.where(happened, int(code), status)
        running, entering = status == RUNNING, entering & entrants.any()

        newton = running & ~entering
        goal = jnp.maximum(jnp.minimum(seen.residual, 0.01) * seen.residual, tolerance / 10)
        step = conjugate_gradient(
            system.hessian_times,
            system.gradient,
            system.inverse_diagonal,
            jnp.where(newton, goal, jnp.inf),
        )
        moved, accepted = line_search(
            lambda at: objective.smooth(at) + objective.penalty(at, tau)[0],
            point,
            Variables(*step),
            ceiling=seen.value + noise,
            slope=jnp.vdot(system.gradient, step),
            reach=objective.reach,
            selected=objective.selected(point),
            sampled=objective.draw_sd is not None,
            groups=objective.groups,
            enabled=newton,
        )
        movable = (system.inverse_diagonal[0] > 0) | entrants
        point = _vista_steps(objective, moved, seen, tau, movable, running & ~accepted)
        return Solved(point, tau, seen, count + 1, status), best

    zeros, infinity = jnp.zeros_like(curvature), jnp.array(jnp.inf, curvature.dtype)
    unseen = Survey(infinity, infinity, zeros, zeros, curvature, zeros, infinity, zeros)
    first = Solved(start, zeros, unseen, jnp.array(0, jnp.int32), jnp.array(RUNNING, jnp.int32))
    initial = (first, _Progress(infinity, infinity, jnp.array(0)))
    return jax.lax.while_loop(lambda carry: carry[0].status == RUNNING, advance, initial)[0]
