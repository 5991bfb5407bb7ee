"""A second-order step on the current support, with the weights profiled out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.penalty.groups import Groups

_MAX_CG_STEPS = 200
_MAX_BACKTRACKS = 40
_ARMIJO = 1e-4
_LARGEST_WIDTH_FACTOR = 30.0
# The misfit is read up to about this many widths from a location, so widening uses up reach too.
_OUTERMOST = 3.0


class Variables(NamedTuple):
    """What the solver moves.

    Attributes:
        location: The parameters.
        log_width: None, or one log width for each. The penalty acts on `|location| + width`.
    """

    location: Array
    log_width: Array | None = None


def conjugate_gradient(
    hessian_times: Callable[[Array], Array], gradient: Array, inverse_diagonal: Array, goal: Array
) -> Array:
    """Solves `H step = -gradient` until the preconditioned residual's norm is below `goal`.

    `jax.scipy.sparse.linalg.cg` assumes a convex problem. This one follows the first direction of
    negative curvature downhill and stops. Coordinates with a zero `inverse_diagonal` stay put.
    """

    class Carry(NamedTuple):
        step: Array
        residual: Array
        direction: Array
        energy: Array
        steps: Array

    def iterate(c: Carry) -> Carry:
        product = jnp.where(inverse_diagonal > 0, hessian_times(c.direction), 0)
        bend = jnp.vdot(c.direction, product)
        # In a flat direction the step must stay finite, and the line search then shortens it.
        length = c.energy / jnp.maximum(jnp.abs(bend), c.energy * jnp.finfo(bend.dtype).eps * 10)
        residual = c.residual - length * product
        energy = jnp.where(bend > 0, jnp.vdot(residual * inverse_diagonal, residual), 0)
        direction = residual * inverse_diagonal + energy / c.energy * c.direction
        return Carry(c.step + length * c.direction, residual, direction, energy, c.steps + 1)

    direction = -gradient * inverse_diagonal
    first = Carry(
        jnp.zeros_like(gradient), -gradient, direction, -jnp.vdot(gradient, direction), jnp.array(0)
    )
    return jax.lax.while_loop(
        lambda c: (c.energy > goal**2) & (c.steps < _MAX_CG_STEPS), iterate, first
    ).step


def _log_width_change(step: Array, linear: Array) -> Array:
    """Returns the change in each log width, along a curve whose tangent is `step`.

    The squared width moves linearly, which is exact for a quadratic loss. Where `linear`, the width
    itself does, to follow a narrow, straight valley that any other curve would leave at once. Under
    separation, a selected coefficient and its width grow in proportion. Under fixed draws, widths
    in the right proportions cancel one another in the rows that weigh most.
    """
    power = jnp.where(linear, 1, 2).astype(step.dtype)
    limit = math.log(_LARGEST_WIDTH_FACTOR)
    return jnp.clip(jnp.log1p(jnp.maximum(power * step, -1)) / power, -limit, limit)


def line_search(
    objective: Callable[[Variables], Array],
    start: Variables,
    step: Variables,
    *,
    ceiling: Array,
    slope: Array,
    reach: Array,
    selected: Array,
    sampled: bool,
    groups: Groups,
    enabled: Array,
) -> tuple[Variables, Array]:
    """Backtracks along `step`. A penalised coefficient that would cross zero stops there.

    Args:
        objective: The penalised objective.
        start: The current point.
        step: The Newton step.
        ceiling: The current objective plus its rounding error.
        slope: The objective's derivative along the step.
        reach: How far each location may move, with the growth of its width.
        selected: Which locations are penalised, and in a group that is not zero.
        sampled: Whether the objective is a mean over fixed draws.
        groups: Which locations reach zero together.
        enabled: If false, nothing is evaluated.

    Returns:
        The new point, and whether it was accepted. If not, the point is `start`.
    """
    inward = -groups.mean(step.location * groups.direction(start.location))
    crossing = jnp.where(selected & (inward > 0), groups.rms(start.location) / inward, jnp.inf)

    def attempt(
        carry: tuple[Variables, Array, Array, Array],
    ) -> tuple[Variables, Array, Array, Array]:
        _, _, length, count = carry
        point = Variables(jnp.where(length >= crossing, 0, start.location + length * step.location))
        if start.log_width is not None and step.log_width is not None:
            growth = _log_width_change(length * step.log_width, selected | sampled)
            spare = jnp.maximum(reach - length * jnp.abs(step.location), 0)
            room = jnp.log1p(spare / _OUTERMOST * jnp.exp(-start.log_width))
            point = point._replace(log_width=start.log_width + jnp.minimum(growth, room))
        accepted = objective(point) <= ceiling + _ARMIJO * length * slope
        # Halving alone would approach the first zero without ever landing on it.
        first = jnp.min(crossing)
        shorter = length * jnp.where(count < 4, 0.5, 0.2)
        shorter = jnp.where((first < length) & ((count >= 2) | (first > shorter)), first, shorter)
        return point, accepted, shorter, count + 1

    longest = jnp.minimum(1, jnp.min(reach / jnp.abs(step.location)))
    initial = (start, jnp.array(False), longest, jnp.array(0))
    point, accepted, _, _ = jax.lax.while_loop(
        lambda c: enabled & ~c[1] & (c[3] < _MAX_BACKTRACKS), attempt, initial
    )
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), point, start), accepted
