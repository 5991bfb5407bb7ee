"""The fixed draws that average a misfit, arranged to leave little sampling error."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from vista_jax.models.problem import Problem
from vista_jax.models.sites import Params, flatten, unflatten

# Each decorrelated scalar takes a dimension from the other coordinates' draws, so few may.
_DRAWS_PER_SCALAR = 8


def stratified_draws(key: Array, laplace: Array, count: int, dtype: Any) -> Array:
    """Returns antithetic draws with exactly unit variance: Laplace where flagged, else normal.

    Each coordinate takes one draw from each stratum of its distribution, in a random order.
    """
    half = count // 2
    tail = (np.arange(half) + 0.5) / half
    tables = (-np.log(tail), scipy.special.ndtri(1 - tail / 2))
    heavy, light = (jnp.asarray(table / math.sqrt(np.mean(table**2)), dtype) for table in tables)
    uniform = jax.random.uniform(key, (half, laplace.size), jnp.float32, -1, 1)
    stratum = jnp.argsort(jnp.abs(uniform), axis=0)
    draws = jnp.where(laplace, heavy[stratum], light[stratum])
    draws = jnp.where(uniform < 0, -draws, draws)
    return jnp.concatenate([draws, -draws])


def _decorrelate(draws: Array, leaders: np.ndarray) -> Array:
    """Makes the columns at `leaders` orthogonal to every other, and keeps the unit variances."""

    def remove(draws: Array, index: Array) -> tuple[Array, None]:
        overlap = (draws[:, index] @ draws / len(draws)).at[index].set(0)
        # A column that repeats the leader has nothing else to keep.
        overlap = jnp.where(jnp.abs(overlap) < 0.99, overlap, 0)
        return (draws - jnp.outer(draws[:, index], overlap)) / jnp.sqrt(1 - overlap**2), None

    return jax.lax.scan(remove, draws, jnp.asarray(leaders))[0]


def fixed_draws(key: Array, problem: Problem, count: int) -> Params:
    """Returns `count` draws of unit variance for each site.

    A scalar such as a noise scale multiplies the effect of every other coordinate, so a chance
    correlation with its draws would bias them all. Those correlations are made exactly zero.
    """
    sites = problem.sites
    draws = stratified_draws(key, problem.sparsity.penalised, count, problem.start.dtype)
    scalar = flatten(sites, {site.name: site.size == 1 for site in sites}, xp=np)
    leaders = np.flatnonzero(scalar)[: count // _DRAWS_PER_SCALAR]
    return jax.vmap(lambda row: unflatten(sites, row))(_decorrelate(draws, leaders))
