"""Step-size control for a chain that ends in the proximal step (Supp. 2)."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vista_jax.optim.proposal import Proposal, require, scalar_like, widen
from vista_jax.optim.proximal import Audit, proximal_state

# A change in the objective of fewer rounding errors than this cannot be told from noise.
_NOISE_IN_ULPS = 200
_RADIUS_LIMIT = 1e15


class TrustRegionState(NamedTuple):
    """State of `trust_region`.

    Attributes:
        radius: The factor on every step size.
        rejections: Steps rejected in a row; zero if the last was accepted.
        value: The loss at the new parameters, for `optax.value_and_grad_from_state`.
        grad: Its gradient there.
        inner: The state of the wrapped chain.
    """

    radius: Array
    rejections: Array
    value: Array
    grad: Any
    inner: Any


def _bind(value_fn: Callable[..., Array], extra: dict[str, Any]) -> Callable[[Any], Array]:
    """Passes `value_fn` those extra arguments that it names, as optax's line searches do."""
    names = list(inspect.signature(value_fn).parameters)[1:]
    return functools.partial(value_fn, **{name: extra[name] for name in names if name in extra})


def _agreement(
    before: tuple[Array, Any], after: tuple[Array, Any], step: Any, audit: Audit
) -> Array:
    """Returns the actual fall in the objective over the fall that the model predicts.

    The model is `grad . step + sum(step**2 / (2 * step_size))`, plus the change in the penalty.
    """
    (value, grad), (new_value, new_grad), step = widen(before), widen(after), widen(step)
    linear = optax.tree.vdot(grad, step)
    predicted = linear + audit.proximity + audit.penalty_change
    actual = new_value - value + audit.penalty_change
    noise = _NOISE_IN_ULPS * jnp.finfo(value.dtype).eps * (jnp.abs(value) + audit.penalty)
    # Near the solution, differences of values are all rounding. Gradients still give the curvature.
    bend = optax.tree.vdot(optax.tree.sub(new_grad, grad), step) / 2
    fine = 2 - bend / jnp.where(audit.proximity > 0, audit.proximity, 1)
    coarse = jnp.where(actual < 0, actual / jnp.minimum(predicted, -noise), -1)
    ratio = jnp.where(jnp.maximum(jnp.abs(predicted), jnp.abs(actual)) <= noise, fine, coarse)
    return jnp.where(jnp.isfinite(actual + bend), ratio, -1)


def trust_region(
    inner: optax.GradientTransformation,
    *,
    shrink: float = 0.5,
    grow: float = 1.2,
    shrink_below: float = 0.25,
    grow_above: float = 0.75,
    restart_after: int = 1,
    radius: Any = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Adapts the step size of a chain, and rejects steps that raise the penalised objective.

    `update` needs `params`, `value`, `grad` and `value_fn`, as optax's line searches do. A rejected
    step gives updates of zero. The paper's constants are `shrink=0.25, grow=2, restart_after=3`.

    Args:
        inner: A chain of links that ends in `proximal_step`.
        shrink: Factor on the radius after a poor step.
        grow: Factor on the radius after a good step.
        shrink_below: A step is poor if it gains less than this share of the predicted fall.
        grow_above: A step is good if it gains more than this share.
        restart_after: Rejections in a row after which momentum restarts.
        radius: The first factor on the step sizes.
    """
    chain = optax.with_extra_args_support(inner)

    def init(params: Any) -> TrustRegionState:
        inner_state = chain.init(params)
        proximal_state(inner_state)  # Raises if the chain has no proximal step.
        return TrustRegionState(
            radius=scalar_like(params, radius),
            rejections=jnp.zeros((), jnp.int32),
            value=scalar_like(params, jnp.inf),
            grad=jax.tree.map(lambda p: jnp.zeros(jnp.shape(p), jnp.result_type(p)), params),
            inner=inner_state,
        )

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, TrustRegionState]:
        require(
            "trust_region (and so vista)", params=params, value_fn=value_fn, value=value, grad=grad
        )
        loss = _bind(value_fn, extra)
        # A gradient that was clipped on its way here is a shorter step, and the prox must know it.
        full, given = (optax.tree.norm(widen(tree)) for tree in (grad, updates))
        length = state.radius * jnp.where((given > 0) & (given < full), given / full, 1)
        start = Proposal(
            jax.tree.map(lambda g: -state.radius.astype(g.dtype) * g, widen(updates)),
            jax.tree.map(lambda g: jnp.full_like(g, length), widen(updates)),
        )
        step, inner_state = chain.update(
            start,
            state.inner,
            params,
            value=value,
            grad=grad,
            value_fn=loss,
            trust_radius=length,
            restart=state.rejections >= restart_after,
            **extra,
        )
        after = jax.value_and_grad(loss)(optax.apply_updates(params, step))
        audit = proximal_state(inner_state).audit
        ratio = _agreement((value, grad), after, step, audit)
        good = (ratio > grow_above) & (audit.proximity > 0)
        factor = jnp.where(ratio < shrink_below, shrink, jnp.where(good, grow, 1))
        new_radius = jnp.clip(state.radius * factor, 1 / _RADIUS_LIMIT, _RADIUS_LIMIT)
        accepted = TrustRegionState(
            new_radius, jnp.zeros_like(state.rejections), *after, inner_state
        )
        rejected = TrustRegionState(new_radius, state.rejections + 1, value, grad, state.inner)
        step, new_state = optax.tree.where(
            ratio > 0, (step, accepted), (optax.tree.zeros_like(step), rejected)
        )
        return step, optax.tree.cast_like(new_state, state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
