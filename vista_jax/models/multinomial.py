"""The GLM of more than two classes. Its arrays hold the rows last, where loops vectorise."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from numpyro.distributions.transforms import ZeroSumTransform

from vista_jax.models.problem import Moments, Problem
from vista_jax.models.regression import GLM
from vista_jax.models.sites import Params, pytree

if TYPE_CHECKING:
    from jaxtyping import Float

# The weight of the centre. With it the rule is exact to degree 5 for two or three classes.
_CENTRE = 1 / 3
# The rule's cost grows as the cube of the classes. Beyond this many, draws are cheaper.
_MAX_RULE_CLASSES = 16
_USUAL_DRAWS = 40
# Up to this many classes the nodes are so few that skipping them would not repay its compilation.
_FEW_CLASSES = 4


def class_rule(classes: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the nodes and weights of a rule for one standard normal score in each class.

    A product rule would grow exponentially. These nodes are the rows of a Hadamard matrix and their
    negatives, which is exact to degree 3. Nodes along the axes would be fewer, but they lie so far
    out that they overrate the loss of many classes. The constant row moves no probability, so it
    is merged with the centre.
    """
    order = 1 << (classes - 1).bit_length()
    signs = scipy.linalg.hadamard(order)[1:, :classes] / np.sqrt(1 - _CENTRE)
    weights = np.full(2 * len(signs), (1 - _CENTRE) / (2 * order))
    nodes = np.vstack([signs, -signs, np.zeros(classes)])
    return nodes.astype(dtype), np.append(weights, 1 - weights.sum()).astype(dtype)


@pytree
class MultinomialGLM(GLM):
    """Each column's coefficients sum to zero over the classes, and form one group.

    The solver sees one coordinate fewer than there are classes, in an orthonormal basis.
    """

    @property
    def _basis(self) -> Float[Array, "free classes"]:
        return ZeroSumTransform(1)(jnp.eye(self.y.shape[1] - 1, dtype=self.start.dtype))

    def _predictor(self, params: Params) -> Float[Array, "free rows"]:
        predictor = self.design.dot(params["coef"]) + params.get("intercept", 0)
        return jnp.where(self.weights > 0, predictor.T, 0)

    def _scores(self, predictor: Array, sd: Params | None) -> tuple[Array, np.ndarray]:
        """Returns each class's score, by node, class and row, and the weights of the nodes."""
        basis, dtype = self._basis, predictor.dtype
        centre = (basis.T @ predictor)[None]
        if sd is None:
            return centre, np.ones(1, dtype)
        nodes, weights = class_rule(self.y.shape[1], dtype)
        # The offset keeps the derivative finite in a row whose predictor has no variance.
        spread = jnp.sqrt(self._variance(sd) + float(jnp.finfo(dtype).eps) ** 2)
        return centre + ((nodes @ basis.T)[:, None] * basis.T) @ spread, weights

    def _row_losses(self, predictor: Array, mean: Params, sd: Params | None) -> Array:
        scores, weights = self._scores(predictor, sd)
        losses = -jnp.sum(self.y.T * jax.nn.log_softmax(scores, axis=1), axis=1)
        return self.weights * jnp.sum(weights[:, None] * losses, axis=0)

    def _row_curvatures(self, mean: Params, sd: Params | None) -> Float[Array, "free rows"]:
        """Returns the variance of each basis vector over the classes, which is its curvature."""
        scores, weights = self._scores(self._predictor(mean), sd)
        chances, basis = jax.nn.softmax(scores, axis=1), self._basis
        variances = basis**2 @ chances - (basis @ chances) ** 2
        return self.weights * jnp.sum(weights[:, None, None] * variances, axis=0)

    @property
    def uses_draws(self) -> bool:
        return self.y.shape[1] > _MAX_RULE_CLASSES

    @jax.jit
    def expected_misfit(self, moments: Moments, noise: Params) -> Array:
        """Averages the misfit, or bounds the average while many classes' coefficients are points.

        The bound spares a search every node but one. It is Böhning's: a row's curvature is at most
        a half. So the intercept's factor adds a constant, and the search goes as it does under MAP.
        """
        mean, sd = moments

        def average() -> Array:
            return (Problem if self.uses_draws else GLM).expected_misfit(self, moments, noise)

        def bound() -> Array:
            spread = self.num_observations * jnp.sum(sd.get("intercept", 0) ** 2) / 4
            return self._data_loss(mean, None) + spread + self._prior(mean, sd)

        if self.y.shape[1] <= _FEW_CLASSES:
            return average()
        return jax.lax.cond(jnp.any(sd["coef"] > 0), average, bound)

    def curvature(self, mean: Params, sd: Params | None, guess: Array) -> Array:
        rows = self._row_curvatures(mean, None if self.uses_draws else sd)
        return self._assemble_curvature(jax.vmap(self.design.square_sums)(rows).T, rows.sum(axis=1))

    @property
    def _values_per_row(self) -> int:
        classes = self.y.shape[1]
        return _USUAL_DRAWS * classes if self.uses_draws else class_rule(classes, float)[0].size

    @property
    def num_screenable(self) -> int:
        # Draws are made for each coefficient, so the zeros' share cannot be held as a variance.
        return 0 if self.uses_draws else super().num_screenable

    @property
    def column_size(self) -> int:
        return self.y.shape[1] - 1
