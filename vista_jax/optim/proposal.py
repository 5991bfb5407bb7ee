"""What passes between the links of a chain, and the errors that they share."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array


class Proposal(NamedTuple):
    """A gradient step together with its step sizes, which the proximal step needs.

    A link that rescales the gradient multiplies both fields by the same positive factors.

    Attributes:
        move: The displacement before the proximal step: `-step_size * gradient`, plus momentum.
        step_size: The step size of each coordinate, as a pytree like the parameters.
    """

    move: Any
    step_size: Any

    @classmethod
    def of(cls, updates: Any) -> Proposal:
        """Returns `updates` if it is a proposal, and else a unit step along that gradient."""
        if isinstance(updates, cls):
            return updates
        gradient = widen(updates)
        return cls(jax.tree.map(jnp.negative, gradient), optax.tree.ones_like(gradient))

    @property
    def gradient(self) -> Any:
        """The gradient that would give this move. It is zero where the step size is."""
        return jax.tree.map(lambda m, s: -m / jnp.where(s > 0, s, 1), self.move, self.step_size)

    def scaled(self, factors: Any) -> Proposal:
        """Multiplies the step sizes by `factors`, a pytree like the parameters."""
        return Proposal(*(jax.tree.map(jnp.multiply, field, factors) for field in self))


def widen(tree: chex.ArrayTree) -> Any:
    """Casts to at least float32: half precision cannot hold slow averages or small weights."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, jnp.promote_types(jnp.result_type(x), jnp.float32)), tree
    )


def scalar_like(tree: chex.ArrayTree, value: Any) -> Array:
    """Returns a scalar in the widest floating dtype of `tree`, and at least float32."""
    return jnp.asarray(value, jnp.result_type(jnp.float32, *jax.tree.leaves(widen(tree))))


def total(tree: chex.ArrayTree) -> Array:
    """Returns the sum of every entry of every leaf."""
    return jnp.asarray(optax.tree.sum(tree))


def at_step(value: optax.ScalarOrSchedule, count: Array) -> Any:
    """Evaluates a number or a schedule."""
    return value(count) if callable(value) else value


def require(link: str, **arguments: Any) -> None:
    """Raises an error that says how to pass the first of `arguments` that is None."""
    for name, argument in arguments.items():
        if argument is None:
            call = "grad, state, params"
            if name != "params":
                call += ", value=value, grad=grad, value_fn=loss"
            raise ValueError(f"{link} needs `{name}`: call `opt.update({call})`.")
