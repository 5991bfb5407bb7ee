"""Links that choose step sizes, and pass them on to the proximal step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vista_jax.optim.proposal import Proposal, at_step, require, scalar_like, widen

# Each sweep of equilibration halves the error in log curvature. The first estimate starts from
# nothing, so it takes enough sweeps to span twelve orders of magnitude.
_FIRST_SWEEPS = 6
# A few random probes can cancel by chance, so later estimates fall by at most this factor.
_LARGEST_FALL = 4.0


class CurvatureState(NamedTuple):
    """The step count, and the estimated diagonal curvature."""

    count: Array  # type: ignore[assignment]
    curvature: Any


class MomentState(NamedTuple):
    """The step count, and moving averages of the gradient (or None) and of its square."""

    count: Array  # type: ignore[assignment]
    mean: Any
    mean_square: Any


class StepSizeState(NamedTuple):
    """The step count."""

    count: Array  # type: ignore[assignment]


def _equilibrate(
    gradient_fn: Callable[[Any], Any], params: Any, state: CurvatureState, probes: int
) -> Any:
    """Moves the diagonal `D` towards the one that gives `D^-1/2 H D^-1/2` rows of unit norm."""
    _, hessian_times = jax.linearize(gradient_fn, params)
    first = state.count == 0

    def sweep(index: Array, curvature: Any) -> Any:
        def probe(key: Array) -> Any:
            signs = optax.tree.random_like(key, curvature, jax.random.rademacher)
            direction = jax.tree.map(lambda z, d: z / jnp.sqrt(d), signs, curvature)
            return widen(hessian_times(optax.tree.cast_like(direction, params)))

        def revise(old: Array, products: Array) -> Array:
            new = jnp.sqrt(old) * jnp.sqrt(jnp.mean(products**2, axis=0))
            new = jnp.where(first, new, jnp.maximum(new, old / _LARGEST_FALL))
            return jnp.where(jnp.isfinite(new) & jnp.any(products != 0, axis=0), new, old)

        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), state.count + index), probes)
        return jax.tree.map(revise, curvature, jax.vmap(probe)(keys))

    return jax.lax.fori_loop(0, jnp.where(first, _FIRST_SWEEPS, 1), sweep, state.curvature)


def scale_by_curvature(probes: int = 8, every: int = 10) -> optax.GradientTransformationExtraArgs:
    """Divides each step by the curvature of the loss in that coordinate.

    The curvature comes from equilibration with Hessian-vector products of `value_fn`, so it follows
    any rescaling of a parameter. A caller who knows the diagonal of the Hessian can pass it to
    `update` as `curvature=`, and no products are taken.

    Args:
        probes: Hessian-vector products in each estimate.
        every: Steps between estimates.
    """

    def init(params: Any) -> CurvatureState:
        return CurvatureState(jnp.zeros((), jnp.int32), optax.tree.ones_like(widen(params)))

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value_fn: Callable[..., Array] | None = None,
        curvature: Any = None,
        **_: Any,
    ) -> tuple[Any, CurvatureState]:
        if curvature is None:
            require("scale_by_curvature", params=params, value_fn=value_fn)
            assert value_fn is not None
            estimate = functools.partial(_equilibrate, jax.grad(value_fn), params, state, probes)
            curvature = jax.lax.cond(state.count % every == 0, estimate, lambda: state.curvature)
        proposal = Proposal.of(updates).scaled(jax.tree.map(jnp.reciprocal, curvature))
        return proposal, CurvatureState(optax.safe_increment(state.count), curvature)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def scale_by_moments(
    b1: float | None = None, b2: float = 0.999, eps: float = 1e-8
) -> optax.GradientTransformation:
    """Divides each step by the root of a moving average of squared gradients.

    Without `b1` this is the paper's preconditioner (Supp. 2); with it, Adam. Unlike
    `optax.scale_by_adam`, it passes its step sizes on, so that the proximal step solves the stated
    problem.

    Args:
        b1: Decay of the moving average that replaces the gradient, or None for no average.
        b2: Decay of the moving average of squared gradients.
        eps: Added to the root before dividing.
    """

    def init(params: Any) -> MomentState:
        def zeros() -> Any:
            return optax.tree.zeros_like(widen(params))

        return MomentState(jnp.zeros((), jnp.int32), None if b1 is None else zeros(), zeros())

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, MomentState]:
        proposal, count = Proposal.of(updates), optax.safe_increment(state.count)

        def average(old: Any, decay: Any, order: int) -> tuple[Any, Any]:
            new = optax.tree.update_moment(proposal.gradient, old, decay, order)
            new = optax.tree.cast_like(new, old)
            # XLA would store the result of a division, but fuses a product into its consumers.
            correction = optax.tree.bias_correction(scalar_like(new, 1), decay, count)
            return new, jax.tree.map(lambda m: m * correction.astype(m.dtype), new)

        mean, gradient = (None, proposal.gradient) if b1 is None else average(state.mean, b1, 1)
        mean_square, square = average(state.mean_square, b2, 2)
        step_size = jax.tree.map(
            lambda s, v: (s / (jnp.sqrt(v) + eps)).astype(v.dtype), proposal.step_size, square
        )
        move = jax.tree.map(lambda s, g: -s * g, step_size, gradient)
        return Proposal(move, step_size), MomentState(count, mean, mean_square)

    return optax.GradientTransformation(init, update)


def scale_by_step_size(step_size: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Multiplies every step by a learning rate.

    Args:
        step_size: A positive number, or a schedule.
    """

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, StepSizeState]:
        proposal, rate = Proposal.of(updates), at_step(step_size, state.count)
        factors = jax.tree.map(lambda s: jnp.asarray(rate, s.dtype), proposal.step_size)
        return proposal.scaled(factors), StepSizeState(optax.safe_increment(state.count))

    return optax.GradientTransformation(lambda _: StepSizeState(jnp.zeros((), jnp.int32)), update)
