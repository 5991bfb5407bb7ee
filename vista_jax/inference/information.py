"""The Hessian on the support, which gives calibrated intervals and the search's moves."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vista_jax.inference.objective import Misfit
from vista_jax.optim.newton import Variables
from vista_jax.penalty.groups import Groups

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_MAX_RIDGES = 12


class Information(NamedTuple):
    """The covariance of the free coordinates: those that are unpenalised or nonzero.

    Attributes:
        free: Their positions, padded with the number of coordinates.
        root: A matrix whose product with its transpose is their covariance. Padding is zero.
        coupling: `root.T @ H[free, :]`, for the coordinates at `columns`.
        columns: The positions of the working set.
    """

    free: Int[Array, " slots"]
    root: Float[Array, "slots slots"]
    coupling: Float[Array, "slots working"]
    columns: Int[Array, " working"]

    def at_free(self, values: Array, padding: int = 0) -> Array:
        """Picks, from one value for each coordinate, those of the free ones."""
        return jnp.take(values, self.free, mode="fill", fill_value=padding)


def _hessian_rows(misfit: Misfit, point: Variables, free: Array, count: Array) -> Array:
    """Returns the derivative of the gradient along each of the first `count` free locations."""
    stacked = jnp.stack(jax.tree.leaves(point))
    gradient = jax.grad(lambda rows: misfit(Variables(*rows)))
    _, hessian_times = jax.linearize(lambda x: gradient(stacked.at[0].set(x)), point.location)
    # Taking rows in batches makes the cost follow the support, and not the capacity.
    batch = min(free.size, misfit.problem.hessian_batch)

    def fill(index: Array, rows: Array) -> Array:
        first = jnp.minimum(index * batch, free.size - batch)
        directions = jax.nn.one_hot(
            jax.lax.dynamic_slice_in_dim(free, first, batch), stacked.shape[1], dtype=rows.dtype
        )
        products = (
            jax.vmap(hessian_times)(directions) if batch > 1 else hessian_times(directions[0])[None]
        )
        return jax.lax.dynamic_update_slice_in_dim(rows, products, first, 0)

    return jax.lax.fori_loop(
        0, (count + batch - 1) // batch, fill, jnp.zeros((free.size, *stacked.shape), stacked.dtype)
    )


def _covariance_root(plain: Array, correction: Array, used: Array) -> Array:
    """Factors the inverse of `plain - correction`; failing that, of `plain` with a ridge."""
    identity, diagonal = jnp.eye(used.size, dtype=plain.dtype), jnp.abs(jnp.diag(plain))
    scale = jnp.where(
        used, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.finfo(plain.dtype).eps)), 0
    )

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries = carry[1]
        ridge = jnp.where(
            tries > 0, jnp.finfo(plain.dtype).eps * 100 ** tries.astype(plain.dtype), 0
        )
        matrix = (plain - (tries == 0) * correction) * scale * scale[:, None]
        return jnp.linalg.cholesky(matrix + identity * (ridge + ~used)), tries + 1

    factor, _ = jax.lax.while_loop(
        lambda c: jnp.isnan(c[0][-1, -1]) & (c[1] < _MAX_RIDGES),
        attempt,
        (identity * jnp.nan, jnp.array(0)),
    )
    return scale[:, None] * solve_triangular(factor, identity, lower=True).T


def _response_of_scales(plain: Array, mixed: Array) -> Array:
    """Returns what the free factors' scales take from the Hessian by following the locations.

    Under a quadratic misfit, a factor's objective has curvature 2 in its own log scale. Under an
    exponential one, as for a variance near zero, it has more, by the square of its own mixed
    derivative over its curvature. Without that the Hessian could come near zero.

    The zeros' scales are held, since the result is conditional on the selection. Nor would this
    curvature suit them: one that has widened over an outlier has up to hundreds of times more.
    """
    diagonal = jnp.diag(plain)
    curvature = 2 + jnp.diag(mixed) ** 2 / jnp.where(diagonal > 0, diagonal, jnp.inf)
    return (mixed / curvature) @ mixed.T


def information(
    misfit: Misfit,
    point: Variables,
    groups: Groups,
    slots: int,
    wanted: Array,
    ready: Array | bool = True,
) -> Information:
    """Inverts the misfit's Hessian in the free locations, with their factors' scales responding.

    This is linear response. It matters where the posterior is skewed, and is what widens a
    variance's interval in a hierarchical model. A search, which holds some coordinates as points,
    goes without it: it compares this block with the candidates' plain curvature, and the mismatch
    would hide a near copy of the support.

    Unless it is `wanted` and the point is `ready`, nothing is free. The two are apart because a
    batch can skip the factorisation only by a flag that all its members share.
    """
    size, is_free = point.location.size, ~misfit.penalised | groups.any(point.location != 0)
    free = jnp.flatnonzero(is_free & wanted & ready, size=slots, fill_value=size).astype(jnp.int32)
    used = free < size
    rows = _hessian_rows(misfit, point, free, jnp.sum(used))

    def factorise() -> tuple[Array, Array]:
        block = jnp.take(rows, free, axis=2, mode="fill", fill_value=0)
        plain = block[:, 0]
        correction = jnp.zeros_like(plain)
        if point.log_width is not None:
            correction = jax.lax.cond(
                jnp.all(misfit.wide),
                lambda: _response_of_scales(plain, block[:, 1]),
                lambda: jnp.zeros_like(plain),
            )
        root = _covariance_root(plain, correction, used)
        return root, root.T @ rows[:, 0]

    blank = jnp.zeros((slots, slots), rows.dtype), jnp.zeros_like(rows[:, 0])
    root, coupling = jax.lax.cond(wanted, factorise, lambda: blank)
    return Information(free, root, coupling, jnp.arange(size, dtype=jnp.int32))
