"""Design matrices with standardised columns, dense or sparse, behind one set of products."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.sites import pytree, static

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# A column whose spread is within this many rounding errors of its mean is constant.
_CONSTANT_ULPS = 4


class ColumnMoments(NamedTuple):
    """What was subtracted from each column, and what it was then multiplied by: 0 if constant."""

    centre: Any
    inverse_scale: Any


@pytree
class Dense:
    """A matrix stored by columns, so that a working set is a contiguous gather."""

    columns: Float[Array, "columns rows"]
    squares: Float[Array, "columns rows"] | None = None

    def with_squares(self) -> Dense:
        """Stores the squared entries, which would otherwise be formed in every product."""
        return dataclasses.replace(self, squares=self.columns**2)

    def dot(self, coef: Array) -> Array:
        """Returns `X @ coef`."""
        return jnp.tensordot(coef, self.columns, (0, 0)).T

    def square_dot(self, variance: Array) -> Array:
        """Returns `(X * X) @ variance`."""
        return (variance.T @ (self.columns**2 if self.squares is None else self.squares)).T

    def square_sums(self, weights: Array) -> Array:
        """Returns `weights @ (X * X)`."""
        if self.squares is None:
            return jnp.sum(self.columns**2 * weights, axis=1)
        return self.squares @ weights

    def take(self, chosen: Array) -> Dense:
        """Returns the chosen columns."""
        return Dense(jnp.take(self.columns, chosen, axis=0, mode="clip"))

    def on_host(self, chosen: np.ndarray) -> np.ndarray:
        """Returns distinct columns of a concrete matrix, one in each row. Nothing is compiled."""
        return np.asarray(self.columns)[chosen]


@pytree
class Sparse:
    """The matrix `S - centre`, where `S` is held as coordinates and the difference never formed."""

    rows: Int[Array, " entries"]
    cols: Int[Array, " entries"]
    values: Float[Array, " entries"]
    centre: Float[Array, " columns"]
    num_rows: int = static()

    def with_squares(self) -> Sparse:
        """Returns itself: the squares are cheap to form."""
        return self

    def _gather(self, values: Array, coef: Array) -> Array:
        return jax.ops.segment_sum((values * coef[self.cols].T).T, self.rows, self.num_rows)

    def _square_values(self) -> Array:
        return self.values * (self.values - 2 * self.centre[self.cols])

    def dot(self, coef: Array) -> Array:
        """Returns `X @ coef`."""
        return self._gather(self.values, coef) - self.centre @ coef

    def square_dot(self, variance: Array) -> Array:
        """Returns `(X * X) @ variance`."""
        return jnp.maximum(
            self._gather(self._square_values(), variance) + self.centre**2 @ variance, 0
        )

    def square_sums(self, weights: Array) -> Array:
        """Returns `weights @ (X * X)`."""
        stored = jax.ops.segment_sum(
            self._square_values() * weights[self.rows], self.cols, self.centre.size
        )
        return stored + self.centre**2 * jnp.sum(weights)

    def take(self, chosen: Array) -> Dense:
        """Returns the chosen columns, of which there are few, as a dense block."""
        slot = jnp.full(self.centre.size, chosen.size).at[chosen].set(jnp.arange(chosen.size))
        block = jnp.broadcast_to(-self.centre[chosen, None], (chosen.size, self.num_rows))
        return Dense(block.at[slot[self.cols], self.rows].add(self.values, mode="drop"))

    def on_host(self, chosen: np.ndarray) -> np.ndarray:
        """Returns distinct columns of a concrete matrix, one in each row. Nothing is compiled."""
        rows, cols, values, centre = map(
            np.asarray, (self.rows, self.cols, self.values, self.centre)
        )
        slot = np.full(centre.size, -1, np.int32)
        slot[chosen] = np.arange(chosen.size)
        stored = np.flatnonzero(slot[cols] >= 0)
        block = np.repeat(-centre[chosen, None].astype(float), self.num_rows, axis=1)
        np.add.at(block, (slot[cols[stored]], rows[stored]), values[stored].astype(float))
        return block


@jax.custom_jvp
def _value_and_slope(value: Array, slope: Array) -> Array:
    """Returns `value` with the derivatives of `slope`, whose own value is then never computed."""
    return value


@_value_and_slope.defjvp
def _slope_alone(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _value_and_slope(*primals), tangents[1]


@pytree
class Focused:
    """A whole matrix at a working set's solution. Only derivatives read the other columns.

    Attributes:
        whole: The matrix.
        block: Its `chosen` columns. The other coefficients must be zero.
        chosen: Their positions.
        held: What the other columns add to `square_dot`.
    """

    whole: Dense | Sparse
    block: Dense
    chosen: Int[Array, " working"]
    held: Array

    def dot(self, coef: Array) -> Array:
        """Returns `X @ coef`."""
        return _value_and_slope(self.block.dot(coef[self.chosen]), self.whole.dot(coef))

    def square_dot(self, variance: Array) -> Array:
        """Returns `(X * X) @ variance`."""
        value = self.held + self.block.square_dot(variance[self.chosen])
        return _value_and_slope(value, self.whole.square_dot(variance))

    def square_sums(self, weights: Array) -> Array:
        """Returns `weights @ (X * X)`."""
        return self.whole.square_sums(weights)


class Triplets(NamedTuple):
    """A sparse matrix as the user gave it, without repeated positions."""

    rows: Any
    cols: Any
    values: Any
    shape: tuple[int, int]


def _inverse_scale(xp: Any, variance: Any, centre: Any, eps: float) -> Any:
    sd = xp.sqrt(variance)
    varies = ~(sd <= _CONSTANT_ULPS * eps * xp.abs(centre))
    return xp.where(varies, 1 / xp.where(varies, sd, 1), 0)


def _standardise_sparse(
    xp: Any, X: Triplets, share: Any, centred: bool, dtype: Any, eps: float
) -> tuple[Sparse, ColumnMoments]:
    def totals(terms: Any) -> Any:
        if xp is np:
            return np.bincount(X.cols, terms, X.shape[1])
        return jax.ops.segment_sum(terms, X.cols, X.shape[1])

    # A column without gaps, such as a year, may lie far from zero, where `S - centre` would cancel.
    # Its entries can be centred in place, as a dense column's are.
    counted, stored = (share > 0).astype(np.int32), share[X.rows]
    full = totals(counted[X.rows]) == xp.sum(counted)
    values = X.values.astype(share.dtype)
    origin = totals(values * (X.rows == xp.argmax(share))) * full * centred
    values = values - origin[X.cols]
    centre = totals(stored * values) * centred
    absent = xp.where(full, 0, xp.maximum(1 - totals(stored), 0))
    variance = totals(stored * (values - centre[X.cols]) ** 2) + absent * centre**2
    inverse = _inverse_scale(xp, variance, origin + centre, eps)
    values = (values - (full * centre)[X.cols]) * inverse[X.cols]
    design = Sparse(
        X.rows.astype(np.int32),
        X.cols.astype(np.int32),
        values.astype(dtype),
        (~full * centre * inverse).astype(dtype),
        X.shape[0],
    )
    return design, ColumnMoments(origin + centre, inverse)


def standardise(
    xp: Any, X: Any, weights: Any, centred: bool, dtype: Any
) -> tuple[Dense | Sparse, ColumnMoments]:
    """Gives each column a weighted mean square of one, after centring it if asked.

    `xp` is NumPy for concrete data, which is then centred in float64, or `jax.numpy`.
    """
    share = weights / xp.sum(weights)
    given = X.values.dtype if isinstance(X, Triplets) else X.dtype
    eps = float(jnp.finfo(given if jnp.issubdtype(given, jnp.floating) else share.dtype).eps)
    if isinstance(X, Triplets):
        return _standardise_sparse(xp, X, share, centred, dtype, eps)
    # Measured from a row that counts, a constant column is exactly zero, and any offset is gone.
    origin = X[xp.argmax(weights)].astype(share.dtype) * centred
    columns = np.subtract(X.T, origin[:, None], order="C") if xp is np else X.T - origin[:, None]
    centre = (columns @ share) * centred
    columns -= centre[:, None]
    inverse = _inverse_scale(
        xp, xp.einsum("pn,pn,n->p", columns, columns, share), origin + centre, eps
    )
    columns *= inverse[:, None]
    return Dense(columns.astype(dtype, copy=False)), ColumnMoments(origin + centre, inverse)
