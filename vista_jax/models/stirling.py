"""The error of Stirling's formula. Ratios of gamma functions written with it do not cancel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_SHIFT = 7
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _entrywise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Makes each derivative one stored factor. Autodiff would compile a kernel for each term."""

    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, change: (wrapped(*x), _entrywise(slope)(*x) * change[0]))
    return wrapped


@_entrywise
def stirling_error(x: Array) -> Array:
    """Returns `log(x!) - log(sqrt(2*pi*x) * (x/e)**x)`, by the series at `x + 7` and recurrence."""
    inverse = 1 / (x + _SHIFT)
    series, product = jnp.zeros_like(x), jnp.ones_like(x)
    for coefficient in reversed(_STIRLING_SERIES):
        series = series * inverse**2 + coefficient
    for step in range(1, _SHIFT):
        product *= 1 - step * inverse
    return series * inverse + (x + 0.5) * jnp.log1p(_SHIFT / x) - _SHIFT - jnp.log(product)
