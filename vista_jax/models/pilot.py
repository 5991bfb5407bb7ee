"""A rough regression, by forward selection under least squares, as a second start for the search.

At the empty model, a few large counts decide every score, and a heavy-tailed loss takes a strong
term for outliers. Among many columns the search then follows false ones. Least squares on a tamed
response has neither fault. With few rows, though, the best single column is often a false one, so
several supports grow side by side, as a beam.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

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
# The more rows, the dearer a beam and the less needed. So its width times the rows is bounded.
_WIDEST_BEAM = 32
_BEAM_ROWS = 8192


class Line(NamedTuple):
    """A fit, with the root mean square of its residuals."""

    coef: Array
    intercept: Array
    scale: Array


class _Support(NamedTuple):
    """A least-squares fit on the columns `taken`, and what it leaves of the response and the rest.

    The rows of `basis` are orthonormal under the weights, and are `mixing` times those columns.
    """

    taken: Array
    basis: Array
    mixing: Array
    values: Array
    residual: Array
    unexplained: Array
    products: Array


class _Steps(NamedTuple):
    """The supports of this `length`, stacked, and the best fit of any length."""

    beam: _Support
    length: Array
    best: Line
    best_length: Array
    best_score: Array


def beam_width(rows: int) -> int:
    """Returns how many supports to grow at once on wide data."""
    return max(1, min(_WIDEST_BEAM, _BEAM_ROWS // rows))


def tamed(y: Array, offset: Array, family: Family) -> tuple[Array, Array]:
    """Returns a coded response on the scale of the predictor, and each row's precision."""
    if family.response == "real":
        return jnp.clip(y, -_CLIP, _CLIP), jnp.ones_like(y)
    log_ratio = jnp.log(y + 0.5) - jnp.logaddexp(offset, jnp.log(0.5))
    trust = jnp.where((y == 0) & (ZERO_PROB in family.nuisance), _DOUBTFUL_ZERO, 1)
    return log_ratio, trust / (1 / (y + 0.5) + _DISPERSION)


def _least_distinct(scores: Array, count: int, tie: Array) -> Array:
    """Returns where the `count` least scores are. Those that tie are one support, in two orders."""

    def pick(floor: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmin(jnp.where(scores > floor, scores, jnp.inf))
        return jnp.maximum(floor, scores[index] + tie), index

    return jax.lax.scan(pick, jnp.full((), -jnp.inf, scores.dtype), length=count)[1]


def forward_selection(
    design: Dense | Sparse,
    y: Array,
    weights: Array,
    price: Array,
    count: Array,
    intercept: bool,
    width: int = 1,
) -> Line:
    """Adds columns one by one, and returns the least-squares fit of least extended BIC.

    Args:
        design: The columns.
        y: The response.
        weights: The weight of each row, up to a common factor.
        price: What each column adds to the extended BIC.
        count: The number of observations.
        intercept: Whether to fit one.
        width: How many supports of each size are kept, and grown further.
    """
    slots, width = min(_MOST_TERMS, price.size), min(width, price.size)
    share, rounding = weights / jnp.sum(weights), jnp.finfo(y.dtype).eps ** ROUNDING_POWER
    transposed = jax.linear_transpose(design.dot, price)
    level, centres = intercept * (share @ y), intercept * transposed(share)[0]
    squares, total = design.square_sums(share) - centres**2, share @ (y - level) ** 2

    def scores_if_added(support: _Support, length: Array) -> Array:
        left = share @ support.residual**2 - support.products**2 / support.unexplained
        misfit = count * jnp.log(jnp.maximum(left / total, rounding))
        paid = jnp.sum(price.at[support.taken].get(mode="fill", fill_value=0))
        score = misfit + (paid + price) * count / (count - length)
        return jnp.where(support.unexplained > rounding * squares, score, jnp.inf)

    def extended(support: _Support, column: Array, slot: Array) -> _Support:
        centred = design.take(column[None]).columns[0] - centres[column]
        overlap, norm = support.basis @ (share * centred), jnp.sqrt(support.unexplained[column])
        direction = (centred - overlap @ support.basis) / norm
        mix = (-overlap @ support.mixing).at[slot].set(1) / norm
        row, step = transposed(share * direction)[0], support.products[column] / norm
        return _Support(
            taken=support.taken.at[slot].set(column),
            basis=support.basis.at[slot].set(direction),
            mixing=support.mixing.at[slot].set(mix),
            values=support.values + step * mix,
            residual=support.residual - step * direction,
            unexplained=(support.unexplained - row**2).at[column].set(0),
            products=support.products - step * row,
        )

    def line(support: _Support) -> Line:
        coef = jnp.zeros_like(price).at[support.taken].set(support.values, mode="drop")
        left = jnp.maximum(share @ support.residual**2, rounding * total)
        return Line(coef, level - centres @ coef, jnp.sqrt(left))

    def add(steps: _Steps) -> _Steps:
        length = steps.length + 1
        scores = jax.vmap(scores_if_added, (0, None))(steps.beam, length)
        # In float64, top_k sorts every row whole on a CPU.
        columns = jax.lax.top_k(-scores.astype(jnp.float32), width)[1]
        scores = jnp.take_along_axis(scores, columns, axis=1).ravel()
        kept = _least_distinct(scores, width, count * rounding)
        parents = jax.tree.map(lambda leaf: leaf[kept // width], steps.beam)
        beam = jax.vmap(extended, (0, 0, None))(parents, columns.ravel()[kept], steps.length)
        leader = (line(jax.tree.map(lambda leaf: leaf[0], beam)), length, scores[kept[0]])
        better = scores[kept[0]] < steps.best_score
        return _Steps(beam, length, *optax.tree.where(better, leader, steps[2:]))

    zero = jnp.array(0, jnp.int32)
    empty = _Support(
        taken=jnp.full(slots, price.size, jnp.int32),
        basis=jnp.zeros((slots, y.size), y.dtype),
        mixing=jnp.zeros((slots, slots), y.dtype),
        values=jnp.zeros(slots, y.dtype),
        residual=y - level,
        unexplained=squares,
        products=transposed(share * (y - level))[0],
    )
    beam = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *leaf.shape)), empty)
    return jax.lax.while_loop(
        lambda s: s.length < jnp.minimum(jnp.minimum(slots, count // 2), s.best_length + _PATIENCE),
        add,
        _Steps(beam, zero, line(empty), zero, jnp.zeros((), y.dtype)),
    ).best
