"""Forward selection by weighted least squares, with several supports grown side by side."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vista_jax.models.censoring import Censored
from vista_jax.models.design import Dense, Sparse
from vista_jax.models.outliers import Outlying
from vista_jax.models.problem import ROUNDING_POWER

_MOST_TERMS = 32  # The search adds any others.
# Until most of several strong terms are in, none pays its price. So this many are tried unpaid.
_PATIENCE = 8
# Rounds of refitting to a likelihood after each new term, and for the empty model.
_REFITS, _FIRST_REFITS = 3, 9

# What may score a support in place of least squares. Each has its own noise, with a `variance`.
type Likelihood = Censored | Outlying


class Line(NamedTuple):
    """A fit, with the root mean square of its residuals."""

    coef: Array
    intercept: Array
    scale: Array


class _Support(NamedTuple):
    """A least-squares fit on the columns `taken`, and what it leaves of the response and the rest.

    The rows of `basis` are orthonormal under the weights, and are `mixing` times those columns,
    centred. `spread` is the mean square that a new column's gain is measured against. Under a
    `Likelihood`, `residual` is a working one, and `noise` is that likelihood's.
    """

    taken: Array
    basis: Array
    mixing: Array
    values: Array
    level: Array
    fitted: Array
    residual: Array
    unexplained: Array
    products: Array
    spread: Array
    misfit: Array
    noise: Any


class _Steps(NamedTuple):
    """The supports of this `length`, stacked, and the best fit of any length."""

    beam: _Support
    length: Array
    best: Line
    best_length: Array
    best_score: Array


def _hashed(columns: Array) -> Array:
    """Scrambles column numbers, so that their sum tells one support from another."""
    bits = (columns.astype(jnp.uint32) + 1) * jnp.uint32(2654435761)
    return (bits ^ (bits >> 15)) ** 3


def _least_distinct(scores: Array, keys: Array, count: int, tie: Array) -> tuple[Array, Array]:
    """Returns where the `count` least scores are, and what they are: infinite if too few differ.

    Those that share a key are one support in two orders, and those that tie differ by a duplicate.
    """

    def pick(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = jnp.argmin(left)
        distinct = (left > left[index] + tie) & (keys != keys[index])
        return jnp.where(distinct, left, jnp.inf), (index, left[index])

    return jax.lax.scan(pick, scores, length=count)[1]


def _refitted(
    old: _Support, rows: Likelihood, y: Array, weights: Array, intercept: bool
) -> _Support:
    """Takes a step towards the rows' most likely fit on this support. `products` goes stale."""
    gap, share = y - old.fitted, weights / jnp.sum(weights)
    noise: Any = rows.updated(gap, old.noise)
    working = noise.variance * rows.slopes(gap, noise) / jnp.where(weights > 0, weights, 1)
    shift, step = intercept * (share @ working), old.basis @ (share * working)
    change = shift + step @ old.basis
    return old._replace(
        values=old.values + step @ old.mixing,
        level=old.level + shift,
        fitted=old.fitted + change,
        residual=working - change,
        spread=noise.variance * jnp.sum(rows.weights) / jnp.sum(weights),
        misfit=rows.misfit(gap, noise),
        noise=noise,
    )


def forward_selection(
    design: Dense | Sparse,
    y: Array,
    weights: Array,
    price: Array,
    count: Array,
    intercept: bool,
    width: int = 1,
    rows: Likelihood | None = None,
) -> Line:
    """Adds columns one by one, and returns the least-squares fit of least extended BIC.

    Args:
        design: The columns.
        y: The response.
        weights: The weight of each row, up to a common factor unless `rows` is given.
        price: What each column adds to the extended BIC.
        count: The number of observations.
        intercept: Whether to fit one.
        width: How many supports of each size are kept, and grown further.
        rows: If given, each support is fitted and scored by their likelihood. `weights` should
            then be about its curvature at unit variance.
    """
    slots, width = min(_MOST_TERMS, price.size), min(width, price.size)
    share, rounding = weights / jnp.sum(weights), jnp.finfo(y.dtype).eps ** ROUNDING_POWER
    transposed = jax.linear_transpose(design.dot, price)
    level, centres = intercept * (share @ y), intercept * transposed(share)[0]
    squares, total = design.square_sums(share) - centres**2, share @ (y - level) ** 2
    # Prices rise as the terms near the rows that can be overfitted.
    room = count if rows is None else rows.room

    def paid(support: _Support, length: Array, fee: Array | float) -> Array:
        prices = price.at[support.taken].get(mode="fill", fill_value=0)
        return (jnp.sum(prices) + fee) * room / (room - length)

    def scores_if_added(support: _Support, length: Array) -> Array:
        left = support.spread - support.products**2 / support.unexplained
        change = count * jnp.log(jnp.maximum(left, rounding * total) / support.spread)
        score = support.misfit + change + paid(support, length, price)
        return jnp.where(support.unexplained > rounding * squares, score, jnp.inf)

    def assessed(support: _Support, rounds: int) -> _Support:
        if rows is None:
            spread = jnp.maximum(share @ support.residual**2, rounding * total)
            return support._replace(spread=spread, misfit=count * jnp.log(spread / total))
        support = jax.lax.fori_loop(
            0, rounds, lambda _, old: _refitted(old, rows, y, weights, intercept), support
        )
        return support._replace(products=transposed(share * support.residual)[0])

    def extended(support: _Support, column: Array, slot: Array) -> _Support:
        centred = design.take(column[None]).columns[0] - centres[column]
        overlap, norm = support.basis @ (share * centred), jnp.sqrt(support.unexplained[column])
        direction = (centred - overlap @ support.basis) / norm
        mix = (-overlap @ support.mixing).at[slot].set(1) / norm
        row, step = transposed(share * direction)[0], support.products[column] / norm
        larger = support._replace(
            taken=support.taken.at[slot].set(column),
            basis=support.basis.at[slot].set(direction),
            mixing=support.mixing.at[slot].set(mix),
            values=support.values + step * mix,
            fitted=support.fitted + step * direction,
            residual=support.residual - step * direction,
            unexplained=(support.unexplained - row**2).at[column].set(0),
            products=support.products - step * row,
        )
        return assessed(larger, _REFITS)

    def line(support: _Support) -> Line:
        coef = jnp.zeros_like(price).at[support.taken].set(support.values, mode="drop")
        return Line(coef, support.level - centres @ coef, jnp.sqrt(support.spread))

    def add(steps: _Steps) -> _Steps:
        length = steps.length + 1
        scores = jax.vmap(scores_if_added, (0, None))(steps.beam, length)
        # In float64, top_k sorts every row whole on a CPU.
        columns = jax.lax.top_k(-scores.astype(jnp.float32), width)[1]
        scores = jnp.take_along_axis(scores, columns, axis=1).ravel()
        keys = jnp.sum(_hashed(steps.beam.taken), axis=1, keepdims=True) + _hashed(columns)
        kept, scores = _least_distinct(scores, keys.ravel(), width, count * rounding)
        parents = jax.tree.map(lambda leaf: leaf[kept // width], steps.beam)
        beam = jax.vmap(extended, (0, 0, None))(parents, columns.ravel()[kept], steps.length)
        found = beam.misfit + jax.vmap(paid, (0, None, None))(beam, length, 0)
        found = jnp.where(jnp.isfinite(found + scores), found, jnp.inf)
        first = jnp.argmin(found)
        leader = (line(jax.tree.map(lambda leaf: leaf[first], beam)), length, found[first])
        return _Steps(
            beam, length, *optax.tree.where(found[first] < steps.best_score, leader, steps[2:])
        )

    zero = jnp.array(0, jnp.int32)
    empty = _Support(
        taken=jnp.full(slots, price.size, jnp.int32),
        basis=jnp.zeros((slots, y.size), y.dtype),
        mixing=jnp.zeros((slots, slots), y.dtype),
        values=jnp.zeros(slots, y.dtype),
        level=level,
        fitted=jnp.full_like(y, level),
        residual=y - level,
        unexplained=squares,
        products=transposed(share * (y - level))[0],
        spread=total,
        misfit=jnp.zeros_like(total),
        noise=None if rows is None else rows.first_noise(total),
    )
    empty = assessed(empty, _FIRST_REFITS)
    beam = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *leaf.shape)), empty)
    return jax.lax.while_loop(
        lambda s: s.length < jnp.minimum(jnp.minimum(slots, room // 2), s.best_length + _PATIENCE),
        add,
        _Steps(beam, zero, line(empty), zero, empty.misfit),
    ).best
