"""The objective that the solve loop minimises, and what is measured at one point of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.optim.newton import Variables
from vista_jax.penalty.groups import Groups
from vista_jax.penalty.hyperprior import Hyperprior
from vista_jax.penalty.profile import joint_penalty, lam_at, lam_sensitivity

# The penalty's concavity enters the Newton step only up to this share of the loss's curvature.
# Beyond it the coefficient is still leaving zero, and a reweighted l1 step moves it faster.
_CONCAVITY_SHARE = 0.9


class Objective(NamedTuple):
    """`smooth(variables) + sum(g(|location| + width))`, with `g` the profiled penalty.

    Attributes:
        smooth: The differentiable part.
        curvature: The diagonal of its Hessian in the locations, given the last estimate.
        strength: Maps that diagonal to tau, for each location.
        penalised: Which locations are penalised.
        allowed: Which of those may leave zero.
        wide: Which locations have a width.
        groups: Which locations share a weight.
        hyperprior: The distribution of the weights.
        max_support: The most penalised locations that may be nonzero.
        reach: How far one step may move each location.
        draw_sd: If `smooth` is a mean over fixed draws, their standard deviations at a point.
    """

    smooth: Callable[[Variables], Array]
    curvature: Callable[[Variables, Array], Array]
    strength: Callable[[Array], Array]
    penalised: Array
    allowed: Array
    wide: Array
    groups: Groups
    hyperprior: Hyperprior
    max_support: Array
    reach: Array
    draw_sd: Callable[[Variables], Array] | None = None

    def selected(self, point: Variables) -> Array:
        """Flags the penalised locations whose group is not zero."""
        return self.penalised & (self.groups.rms(point.location) > 0)

    def margin(self, point: Variables) -> Array:
        """Returns what the widths add to the penalised sizes."""
        if point.log_width is None:
            return jnp.zeros_like(point.location)
        width = jnp.where(self.wide & self.penalised, jnp.exp(point.log_width), 0)
        return width if self.groups.trivial else self.groups.rms(width)

    def size(self, point: Variables) -> Array:
        """Returns what the penalty acts on."""
        return jnp.where(self.penalised, self.groups.rms(point.location), 0) + self.margin(point)

    def penalty(self, point: Variables, tau: Array) -> tuple[Array, Array]:
        """Returns the profiled penalty, and the weights that attain it."""
        load = tau * self.size(point)
        lam = lam_at(load, self.hyperprior)
        return jnp.sum(jnp.where(self.penalised, joint_penalty(load, lam, self.hyperprior), 0)), lam


class Survey(NamedTuple):
    """Measurements at one point. Residuals are gradients over the root of their curvature.

    Attributes:
        smooth: The value of the smooth part.
        value: The value of the objective.
        lam: The optimal weights.
        gradient: The smooth part's gradient in the locations.
        curvature: A positive version of its diagonal curvature there.
        violation: By how much the gradient of each zero exceeds what the penalty can hold.
        residual: The largest residual among the variables that are not held at zero.
        pull: The smooth part's gradient in the log widths, without their barrier.
    """

    smooth: Array
    value: Array
    lam: Array
    gradient: Array
    curvature: Array
    violation: Array
    residual: Array
    pull: Array


class NewtonSystem(NamedTuple):
    """The objective's gradient, Hessian and preconditioner on the support, variables stacked."""

    gradient: Array
    hessian_times: Callable[[Array], Array]
    inverse_diagonal: Array


def _width_curvature(
    objective: Objective, point: Variables, pull: Array, curvature: Array
) -> Array:
    """Returns the diagonal of the smooth part's Hessian in the log widths.

    For a quadratic loss it is `pull + sd**2 * curvature`, and an exact mean makes the two terms
    equal. Under fixed draws the widths can cancel one another, and the pull is then far the less.
    """
    pull = jnp.abs(pull)
    if objective.draw_sd is None:
        return 2 * pull
    # The curvature is that at the location, which may be flat where the draws are not.
    return pull + jnp.maximum(pull, objective.draw_sd(point) ** 2 * jnp.abs(curvature))


def survey(
    objective: Objective, point: Variables, tau: Array, measured: Array
) -> tuple[Survey, NewtonSystem]:
    """Measures the distance from stationarity, and sets up the Newton step."""
    groups, stacked = objective.groups, jnp.stack(jax.tree.leaves(point))
    (smooth, smooth_gradient), smooth_times = jax.linearize(
        jax.value_and_grad(lambda rows: objective.smooth(Variables(*rows))), stacked
    )
    gradient = smooth_gradient[0]
    # Where the loss is nearly linear, no step should promise to gain much more than its value.
    curvature = jnp.maximum(
        jnp.abs(measured), (gradient / jnp.sqrt(jnp.abs(smooth) + 1e4) / 10) ** 2
    )
    curvature = jnp.where(curvature > 0, curvature, 1)

    penalty, lam = objective.penalty(point, tau)
    size, length = objective.size(point), groups.rms(point.location)
    zero = objective.penalised & (length == 0)
    slope = jnp.where(objective.penalised, tau * lam, 0)
    bend = slope**2 * lam_sensitivity(lam, objective.hyperprior)
    bend = jnp.where(zero | (-bend < _CONCAVITY_SHARE * groups.mean(curvature)), bend, 0)

    def penalty_model(rows: Array) -> Array:
        change = objective.size(Variables(*rows)) - size
        return jnp.sum(change * (slope + bend * change / 2))

    penalty_gradient, penalty_times = jax.linearize(jax.grad(penalty_model), stacked)
    turning = (
        0 if groups.trivial else (groups.size(size) > 1) * slope / jnp.where(length > 0, length, 1)
    )
    inverse = [jnp.where(zero, 0, 1 / (curvature + turning))]
    pull = jnp.zeros_like(gradient)
    if point.log_width is not None:
        margin = objective.margin(point)
        pull = smooth_gradient[1] + 1  # The smooth part holds a barrier of -log(width).
        diagonal = _width_curvature(objective, point, pull, measured)
        diagonal += jnp.maximum(margin * (slope + bend * margin), 0)
        inverse.append(jnp.where(objective.wide, 1 / jnp.maximum(diagonal, 1e-3), 0))
    inverse_diagonal = jnp.stack(inverse)
    total = jnp.where(inverse_diagonal > 0, smooth_gradient + penalty_gradient, 0)

    excess = (groups.rms(gradient) - slope) / jnp.sqrt(groups.mean(curvature))
    violation = jnp.where(zero & objective.allowed, jnp.maximum(excess, 0), 0)
    residual = jnp.max(jnp.abs(total) * jnp.sqrt(inverse_diagonal))
    # XLA's maximum may drop a NaN, so the value carries any that the derivatives hold.
    value = smooth + penalty + 0 * jnp.sum(smooth_gradient + curvature)
    return (
        Survey(smooth, value, lam, gradient, curvature, violation, residual, pull),
        NewtonSystem(total, lambda v: smooth_times(v)[1] + penalty_times(v), inverse_diagonal),
    )
