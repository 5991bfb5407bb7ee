"""A rough regression, by forward selection under least squares, as a second start for the search.

At the empty model, a few large counts decide every score, and a heavy-tailed loss takes a strong
term for outliers. Among many columns the search then follows false ones. Least squares on a tamed
response has neither fault.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vista_jax.models.design import Dense, Sparse
from vista_jax.models.families import ZERO_PROB, Family
from vista_jax.models.problem import ROUNDING_POWER

_MOST_TERMS = 32  # The search adds any others.
# Until most of several strong terms are in, none pays its price. So this many are tried unpaid.
_PATIENCE = 8
# A real response is clipped at this many median distances from its centre.
_CLIP = 3.0
# Counts are weighted as if this were their dispersion, so that no large one dominates.
_DISPERSION = 0.4
# Where a zero may be an excess one, which says nothing of the predictor, it has this weight.
_DOUBTFUL_ZERO = 0.3


class Line(NamedTuple):
    """A fit, with the root mean square of its residuals."""

    coef: Array
    intercept: Array
    scale: Array


class _Steps(NamedTuple):
    """The columns taken, their rows of the Gram matrix's Cholesky factor, and the best step.

    The response is the factor's last column.
    """

    taken: Array
    factor: Array
    length: Array
    best_length: Array
    best_score: Array


def tamed(y: Array, offset: Array, family: Family) -> tuple[Array, Array]:
    """Returns a coded response on the scale of the predictor, and each row's precision."""
    if family.response == "real":
        return jnp.clip(y, -_CLIP, _CLIP), jnp.ones_like(y)
    log_ratio = jnp.log(y + 0.5) - jnp.logaddexp(offset, jnp.log(0.5))
    trust = jnp.where((y == 0) & (ZERO_PROB in family.nuisance), _DOUBTFUL_ZERO, 1)
    return log_ratio, trust / (1 / (y + 0.5) + _DISPERSION)


def forward_selection(
    design: Dense | Sparse, y: Array, weights: Array, price: Array, count: Array, intercept: bool
) -> Line:
    """Adds columns one by one, and returns the least-squares fit of least extended BIC.

    Args:
        design: The columns.
        y: The response.
        weights: The weight of each row, up to a common factor.
        price: What each column adds to the extended BIC.
        count: The number of observations.
        intercept: Whether to fit one.
    """
    size, slots = price.size, min(_MOST_TERMS, price.size)
    share, rounding = weights / jnp.sum(weights), jnp.finfo(y.dtype).eps ** ROUNDING_POWER
    transposed = jax.linear_transpose(design.dot, price)
    level, centres = intercept * (share @ y), intercept * transposed(share)[0]

    def products(centred: Array) -> Array:
        return jnp.append(transposed(share * centred)[0], (share * centred) @ (y - level))

    scores = products(y - level)
    squares = jnp.append(design.square_sums(share) - centres**2, scores[-1])

    def unexplained(factor: Array) -> Array:
        return jnp.maximum(squares - jnp.sum(factor**2, axis=0), rounding * squares)

    def add(steps: _Steps) -> _Steps:
        taken, factor, length = steps.taken, steps.factor, steps.length + 1
        left = unexplained(factor)
        novel = left > rounding * squares
        explains = (scores - factor[:, -1] @ factor) ** 2 / left / left[-1]
        gain = -count * jnp.log(jnp.maximum(1 - explains[:-1], rounding)) - price
        best = jnp.argmax(jnp.where(novel[:-1], gain, -jnp.inf)).astype(taken.dtype)
        row = products(design.take(best[None]).columns[0] - centres[best])
        row = (row - factor[:, best] @ factor) / jnp.sqrt(left[best])
        taken, factor = taken.at[steps.length].set(best), factor.at[steps.length].set(row)
        paid = jnp.sum(price.at[taken].get(mode="fill", fill_value=0)) * count / (count - length)
        score = count * jnp.log(unexplained(factor)[-1] / squares[-1]) + paid
        better = novel[best] & (score < steps.best_score)
        return _Steps(
            taken,
            factor,
            length,
            jnp.where(better, length, steps.best_length),
            jnp.where(better, score, steps.best_score),
        )

    zero, factor = jnp.array(0, jnp.int32), jnp.zeros((slots, size + 1), y.dtype)
    done = jax.lax.while_loop(
        lambda s: s.length < jnp.minimum(jnp.minimum(slots, count // 2), s.best_length + _PATIENCE),
        add,
        _Steps(jnp.full(slots, size, jnp.int32), factor, zero, zero, jnp.zeros((), y.dtype)),
    )
    kept = jnp.arange(slots) < done.best_length
    factor = jnp.where(kept[:, None], done.factor, 0)
    values = solve_triangular(factor[:, done.taken] * kept + jnp.diag(~kept), factor[:, -1])
    coef = jnp.zeros_like(price).at[jnp.where(kept, done.taken, size)].set(values, mode="drop")
    return Line(coef, level - centres @ coef, jnp.sqrt(unexplained(factor)[-1]))
