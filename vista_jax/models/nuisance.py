"""The marginal posteriors of a count model's dispersion and share of excess zeros.

Near zero the likelihood is flat below and falls steeply above, so a normal on the log or logit
scale would put the upper end many times too high. The loss is therefore profiled along a grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.families import Family
from vista_jax.models.grids import Grids
from vista_jax.models.problem import Marginal
from vista_jax.models.sites import Params

_LEAST_CURVATURE = 0.1  # About that of the priors.
_STEP_LENGTHS = np.array([0.0, 0.3, 1.0])


class Rows(NamedTuple):
    """The fitted rows.

    Attributes:
        y: The counts.
        weights: Their frequency weights.
        predictor: The mean of each row's predictor.
        sd: Its standard deviation.
        directions: Changes to the predictor that the fit is free to make, one in each row.
    """

    y: Array
    weights: Array
    predictor: Array
    sd: Array
    directions: Array


def _capped(step: Array) -> Array:
    return jnp.nan_to_num(step / jnp.maximum(jnp.max(jnp.abs(step)), 1))


def _improve(loss: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Takes a safeguarded Newton step. Returns the new point, its loss, and the variances."""
    hessian, gradient = jax.jacfwd(lambda at: (jax.grad(loss)(at),) * 2, has_aux=True)(start)
    bend, axes = jnp.linalg.eigh(hessian)
    bend = jnp.maximum(jnp.abs(bend), _LEAST_CURVATURE)
    step = _capped(axes @ (gradient @ axes / bend))
    trials = start - _STEP_LENGTHS.astype(start.dtype)[:, None] * step
    losses = jnp.nan_to_num(jax.vmap(loss)(trials), nan=jnp.inf)
    return trials[jnp.argmin(losses)], jnp.min(losses), axes**2 @ (1 / bend)


def _profile(family: Family, rows: Rows, fitted: Array, index: Array, nodes: Array) -> Array:
    """Returns the loss at each node of the family's parameter at `index`.

    Excess zeros trade off against a lower mean and a higher dispersion. So under zero inflation the
    predictor and the other parameter follow, by one Newton step at each node outwards from the fit.
    A dispersion alone is orthogonal to the mean, and nothing need follow it.
    """
    names, dtype = [n.name for n in family.nuisance], rows.predictor.dtype
    unmoved = jnp.zeros(len(rows.directions), dtype)

    def by_name(values: Array) -> Params:
        return dict(zip(names, values, strict=True))

    def row_losses(shift: Array, values: Array) -> Array:
        nodes = rows.predictor + shift @ rows.directions + jnp.stack([rows.sd, -rows.sd])
        return family.loss(nodes, rows.y, by_name(values)).mean(axis=0)

    # The penalty balances the pull on the predictor, and is taken as linear.
    at_fit, pull_back = jax.vjp(lambda shift: row_losses(shift, fitted), unmoved)
    (pull,) = pull_back(rows.weights)

    def loss(node: Array, followers: Array) -> Array:
        shift, others = jnp.split(followers, [unmoved.size])
        values = jnp.roll(jnp.append(node, others), index)
        # Taking differences row by row keeps their sum accurate in float32.
        change = rows.weights @ (row_losses(shift, values) - at_fit) - pull @ shift
        return change + family.prior_loss(by_name(values))

    start = jnp.append(unmoved, jnp.roll(fitted, -index)[1:])
    if "zero_prob" not in names:
        return jax.lax.map(lambda node: loss(node, start), nodes)

    def advance(trail: Array, position: Array) -> tuple[Array, Array]:
        before, last = jnp.where(abs(position - middle) == 1, origin, trail)
        # From the last node's solution alone, one step would lag, and cut the tails short.
        guess = last + _capped(last - before)
        found, least, variances = _improve(lambda at: loss(nodes[position], at), guess)
        # Laplace's method integrates out the other parameter. The rows average the predictor.
        return jnp.stack([last, found]), least - jnp.sum(jnp.log(variances[unmoved.size :])) / 2

    middle, origin = nodes.size // 2, jnp.stack([start, start])
    outwards = np.r_[middle : nodes.size, middle - 1 : -1 : -1]
    return jax.lax.scan(advance, origin, jnp.asarray(outwards))[1][np.argsort(outwards)]


def count_marginals(
    family: Family, read_rows: Callable[[], Rows], mean: Params, root: Params
) -> dict[str, Marginal]:
    """Returns the marginal of each of the family's parameters, on its unconstrained scale.

    `read_rows` passes over the whole matrix, so it runs only where a marginal is profiled.
    """
    names = [n.name for n in family.nuisance]
    grids = Grids.about(names, mean, root)

    def along_grid(index: Array) -> Array:
        return jax.lax.cond(
            grids.narrow[index],
            lambda: grids.normal_loss,
            lambda: _profile(family, read_rows(), grids.centres, index, grids.nodes[index]),
        )

    losses = jax.lax.map(along_grid, jnp.arange(len(names)))
    return {name: grids.marginal(index, losses[index]) for index, name in enumerate(names)}
