"""A user's function together with its arguments, as a pytree whose leaves are the arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.checks import is_concrete, require_finite
from vista_jax.models.sites import pytree, static


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets a value that cannot be hashed be part of a pytree's structure."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _freeze(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _thaw(value: Any) -> Any:
    return value.value if isinstance(value, _ByIdentity) else value


def _is_data(value: Any) -> bool:
    """Arrays and floats are data. Integers may set shapes, so they are structure."""
    if isinstance(value, jax.Array | float):
        return True
    return (
        hasattr(value, "__array__")
        and not isinstance(value, np.integer)
        and np.asarray(value).dtype.kind in "biuf"
    )


@pytree
class Call:
    """A function with its arguments bound."""

    arrays: list[Array | None]
    constants: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def bind(cls, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Call:
        """Splits the function and its arguments into data and structure."""
        leaves, structure = jax.tree.flatten((function, args, kwargs))
        arrays = [
            jnp.asarray(leaf if isinstance(leaf, jax.Array | float) else np.asarray(leaf))
            if _is_data(leaf)
            else None
            for leaf in leaves
        ]
        constants = tuple(
            _freeze(x) if a is None else None for x, a in zip(leaves, arrays, strict=True)
        )
        return cls(arrays, constants, structure)

    def require_finite(self) -> None:
        """Raises an error that names the first argument with a missing or infinite value."""
        _, args, kwargs = self.structure.unflatten(self.arrays)
        named = {f"argument {position}": value for position, value in enumerate(args, 1)} | kwargs
        for name, value in named.items():
            for array in filter(is_concrete, jax.tree.leaves(value)):
                require_finite(name, np.asarray(array))

    def __call__(self, *first: Any) -> Any:
        leaves = [
            _thaw(c) if a is None else a for a, c in zip(self.arrays, self.constants, strict=True)
        ]
        function, args, kwargs = self.structure.unflatten(leaves)
        return function(*first, *args, **kwargs)


def off_zero(x: Array) -> Array:
    """Moves zeros by a negligible amount, keeping the derivative.

    Losses built from `abs` and `maximum`, NumPyro's Bernoulli among them, are smooth but get a
    wrong automatic derivative at exactly zero, which is where every sparse fit starts.
    """
    return x + float(jnp.finfo(x.dtype).tiny) ** 0.5
