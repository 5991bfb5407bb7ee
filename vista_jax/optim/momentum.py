"""Nesterov acceleration with restart (Supp. 2)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vista_jax.optim.proposal import Proposal, require, total, widen

# In its first steps momentum is weak, and a reversal says little about it. The short runs of
# `vista` inside `solve` end before this age, so a lower one could change the results of `fit`.
_SWING_AGE = 3


class NesterovState(NamedTuple):
    """Steps since the last restart, and the last step's parameters, gradient and extrapolation."""

    age: Array
    previous_params: Any
    previous_gradient: Any
    lookahead: Any


def nesterov() -> optax.GradientTransformationExtraArgs:
    """Takes the step from a point extrapolated along the last one, as FISTA does.

    The gradient there is extrapolated too, which is exact for a quadratic loss and costs no
    evaluation. Momentum restarts when the last step fell short of it or swung back against it, and
    when `update` is passed `restart=True`, as `trust_region` does after a rejection. Put this link
    after the step sizes.
    """

    def init(params: Any) -> NesterovState:
        zeros = [optax.tree.zeros_like(widen(params)) for _ in range(3)]
        return NesterovState(jnp.zeros((), jnp.int32), *zeros)

    def update(
        updates: Any, state: Any, params: Any = None, *, restart: Any = False, **_: Any
    ) -> tuple[Any, NesterovState]:
        require("nesterov", params=params)
        proposal, params = Proposal.of(updates), widen(params)
        gradient, step_size = proposal.gradient, proposal.step_size
        last = optax.tree.sub(params, state.previous_params)
        turned = total(
            jax.tree.map(lambda a, d, s: (a - d) * d / s, state.lookahead, last, step_size)
        )
        # Momentum amplifies a swing at step sizes above 4/3 over the curvature. Near the solution
        # rounding hides the rise in the objective, so `trust_region` would not reject it.
        along = total(jax.tree.map(lambda a, d, s: a * d / s, state.lookahead, last, step_size))
        swung = (along < 0) & (state.age >= _SWING_AGE)
        age = jnp.where(restart | (turned > 0) | swung, 0, state.age)
        lookahead, correction = (
            jax.tree.map(lambda d: d * age.astype(d.dtype) / (age + 3).astype(d.dtype), change)
            for change in (last, optax.tree.sub(gradient, state.previous_gradient))
        )
        move = jax.tree.map(
            lambda m, a, s, c: m + a - s * c, proposal.move, lookahead, step_size, correction
        )
        state = NesterovState(optax.safe_increment(age), params, gradient, lookahead)
        return Proposal(move, step_size), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
