"""The marginal posteriors of the variance and correlation of a set of effects.

With few periods or places these are far from normal on any scale. So the effects are integrated out
under a normal approximation to their likelihood alone, and the two scalars are summed over a grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from vista_jax.models.gravity.priors import Chain, Graph
from vista_jax.models.problem import Marginal

# Each node of the correlation costs an eigendecomposition. With more effects than this, that is
# dear, and the scalars are close to normal anyway.
MAX_EFFECTS = 128
# The nodes lie at sinh(t) standard deviations, for even steps of t.
_VARIANCE_STEPS = np.linspace(-3.0, 3.0, 97)
_CORRELATION_STEPS = np.linspace(-2.4, 2.4, 41)
# A zero-inflated likelihood can be flat or concave at the fit, but it cannot rise for ever. Along
# each direction it is curved enough to peak within this many standard errors.
_FARTHEST_PEAK = 3.0


class Scalar(NamedTuple):
    """An unconstrained scalar: its estimate, its row of the covariance's root, and its prior."""

    centre: Array
    root: Array
    prior: Array

    def nodes(self, steps: np.ndarray) -> tuple[Array, Array]:
        """Returns a grid, and the log of the prior's mass at each node."""
        steps = steps.astype(self.centre.dtype)
        nodes = self.centre + jnp.minimum(jnp.linalg.norm(self.root), self.prior[1]) * np.sinh(
            steps
        )
        return nodes, np.log(np.cosh(steps)) - ((nodes - self.prior[0]) / self.prior[1]) ** 2 / 2


def effect_marginals(
    structure: Graph | Chain,
    effects: Array,
    root: Array,
    prior_precision: Array,
    scalars: list[Scalar],
) -> list[Marginal]:
    """Returns the marginal of each scalar.

    Args:
        structure: The dependence among the effects.
        effects: Their estimates.
        root: Their rows of the covariance's root.
        prior_precision: What their prior added to the Hessian.
        scalars: The log variance, and the logit of the correlation if there is one.
    """
    dtype = effects.dtype
    basis = scipy.linalg.helmert(structure.size).astype(
        dtype
    )  # Spans the effects that sum to zero.
    estimate, prior_precision = basis @ effects, basis @ prior_precision @ basis.T
    # Hold the scalars fixed, and take the prior away. What remains is the likelihood's curvature.
    held = jnp.linalg.qr(jnp.stack([scalar.root for scalar in scalars], axis=1))[0]
    root = basis @ (root - root @ held @ held.T)
    curvature = jnp.linalg.inv(root @ root.T) - prior_precision
    slope = prior_precision @ estimate  # At the estimate it balances the prior's.
    log_variance, variance_mass = scalars[0].nodes(_VARIANCE_STEPS)

    def log_evidence(correlation: Array) -> Array:
        precision = jax.hessian(lambda x: structure.quadratic(x @ basis, correlation) / 2)(estimate)
        factor = jnp.linalg.cholesky(precision)
        whiten = solve_triangular(factor, jnp.eye(estimate.size, dtype=dtype), lower=True)
        bend, axes = jnp.linalg.eigh(whiten @ curvature @ whiten.T)
        at, pull = estimate @ factor @ axes, whiten @ slope @ axes
        bend, variance = jnp.maximum(bend, (pull / _FARTHEST_PEAK) ** 2), jnp.exp(log_variance)
        gain = variance[:, None] * pull**2 - at * (2 * pull + bend * at)
        shrinkage = 1 + variance[:, None] * bend
        return jnp.sum(gain / shrinkage - jnp.log(shrinkage), axis=1) / 2

    if len(scalars) == 1:
        return [Marginal(log_variance, variance_mass + log_evidence(jnp.zeros((), dtype)))]
    logit, correlation_mass = scalars[1].nodes(_CORRELATION_STEPS)
    # The precision must stay definite in spite of rounding.
    correlation = jnp.minimum(jax.nn.sigmoid(logit), 1 - float(jnp.finfo(dtype).eps) ** 0.5)
    mass = jax.lax.map(log_evidence, correlation) + variance_mass + correlation_mass[:, None]
    return [Marginal(log_variance, logsumexp(mass, 0)), Marginal(logit, logsumexp(mass, 1))]
