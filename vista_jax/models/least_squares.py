"""The normal family's fast path: a sum of squares, kept as a Gram matrix in a working set."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from vista_jax.models.design import Dense
from vista_jax.models.problem import Problem
from vista_jax.models.regression import GLM
from vista_jax.models.sites import Params, pytree

# The whole Gram matrix pays for itself, along a path, up to about this many columns.
_MAX_GRAM_COLUMNS = 2048


@pytree
class Anchor:
    """The weighted sum of squares as an exact quadratic about a point.

    Expanding about the current point, not about zero, avoids cancellation when the fit is close.
    """

    point: Array
    value: Array
    slope: Array
    gram: Array


@pytree
class NormalGLM(GLM):
    """The normal family, whose expected likelihood has a closed form (Supp. 3).

    Attributes:
        square_sums: The weighted sum of squares of each column.
        gram: The weighted products of all the columns and the intercept, if they are few.
        anchor: In a working set, the sum of squares, which then never touches the rows.
    """

    square_sums: Array | None = None
    gram: Array | None = None
    anchor: Anchor | None = None

    @property
    def _values_per_row(self) -> int:
        return 1

    def _square_sums(self) -> Array:
        return (
            self.design.square_sums(self.weights) if self.square_sums is None else self.square_sums
        )

    def _sum_of_squares(self, mean: Params) -> Array:
        if self.anchor is None:
            return jnp.sum(self.weights * (self.y - self._predictor(mean)) ** 2)
        step = jnp.append(mean["coef"], mean.get("intercept", 0)) - self.anchor.point
        return jnp.abs(self.anchor.value + step @ (self.anchor.slope + self.anchor.gram @ step))

    def _data_loss(self, mean: Params, sd: Params | None) -> Array:
        squares, log_scale, count = self._sum_of_squares(mean), mean["scale"], self.num_observations
        if sd is not None:
            squares += self._square_sums() @ sd["coef"] ** 2
            squares += count * (sd.get("intercept", 0) ** 2 + self.held_variance)
        return squares * _precision(mean, sd) / 2 + count * (log_scale + math.log(2 * math.pi) / 2)

    def curvature(self, mean: Params, sd: Params | None, guess: Array) -> Array:
        precision = _precision(mean, sd)
        return self._assemble_curvature(
            self._square_sums() * precision, self.num_observations * precision
        )

    def pilot(self, price: Array) -> None:
        """Offers none, since the search is already one by least squares."""

    def _gram(self, block: Dense) -> Array:
        columns = block.columns * jnp.sqrt(self.weights)
        sums = block.columns @ self.weights
        return jnp.block([[columns @ columns.T, sums[:, None]], [sums, self.num_observations]])

    def prepare(self) -> Problem:
        whole = isinstance(self.design, Dense) and self.num_screenable <= min(
            _MAX_GRAM_COLUMNS, self.weights.size
        )
        gram = self._gram(self.design) if whole else None  # type: ignore[arg-type]
        return dataclasses.replace(self, square_sums=self._square_sums(), gram=gram)

    def restrict(self, chosen: Array, mean: Params, sd: Params | None) -> Problem:
        block, coef = self.design.take(chosen), mean["coef"][chosen]
        index = jnp.append(chosen, self.num_screenable)
        residual = self.y - self.offset - mean.get("intercept", 0) - block.dot(coef)
        anchor = Anchor(
            jnp.append(coef, mean.get("intercept", 0)),
            jnp.sum(self.weights * residual**2),
            -2 * jnp.append(block.columns @ (self.weights * residual), self.weights @ residual),
            self._gram(block) if self.gram is None else self.gram[index][:, index],
        )
        held = self.held_variance
        if sd is not None:
            held = self._square_sums() @ sd["coef"].at[chosen].set(0) ** 2 / self.num_observations
        squares = self._square_sums()[chosen]
        return self._narrowed(
            chosen, design=block, square_sums=squares, anchor=anchor, held_variance=held
        )

    def prediction_loss(self, params: Params) -> Array:
        """Returns the squared error, which is what a prediction of the mean is judged by."""
        return self._sum_of_squares(params)

    def deviance(self, loss: Array) -> Array:
        return self.num_observations * jnp.log(loss)


def _precision(mean: Params, sd: Params | None) -> Array:
    """Returns `E[1 / scale**2]` under a log-normal factor."""
    return jnp.exp(-2 * mean["scale"] + (0 if sd is None else 2 * sd["scale"] ** 2))
