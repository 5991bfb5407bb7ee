"""The options of one call to `fit` or `path`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.draws import fixed_draws
from vista_jax.models.problem import Problem
from vista_jax.models.sites import Params, pytree, static
from vista_jax.penalty.hyperprior import Hyperprior

# With up to this many candidates for each observation, the full model is well determined.
_NARROW = 0.8
# A loss of unknown sample size is priced as if it had this many observations.
_ASSUMED_OBSERVATIONS = 100.0


@pytree
class Settings:
    """What every solve of one call shares. `fit` documents the fields."""

    variational: bool = static()
    capacity: int = static()
    num_draws: int = static()
    hyperprior: Hyperprior
    tolerance: Any
    max_iterations: Any
    gamma: Any
    key: Any
    noise: Params | None = None

    def with_draws(self, problem: Problem) -> Settings:
        """Fixes the draws of the sample average approximation, if the problem uses any."""
        if not (self.variational and problem.uses_draws):
            return self
        noise = fixed_draws(self.random_key, problem, self.num_draws)
        return dataclasses.replace(self, noise=noise)

    @property
    def random_key(self) -> Array:
        """The caller's key, or a fixed one."""
        return jax.random.key(0) if self.key is None else self.key

    def max_support(self, problem: Problem) -> Array:
        """Returns the most nonzero penalised coordinates, kept well below the sample size."""
        candidates, count = jnp.sum(problem.sparsity.penalised), problem.num_observations
        limit = jnp.where(candidates > _NARROW * count, jnp.maximum(count // 2, 1), candidates)
        # Unpenalised entries of a sparse site take up room in the arrays of fixed size too.
        unpenalised = problem.num_sparse - candidates
        return jnp.minimum(limit, self.capacity - unpenalised).astype(jnp.int32)


def sample_size(problem: Problem) -> Array:
    """Returns the number of observations, or a stand-in if the problem does not know it."""
    count = problem.num_observations
    return jnp.where(jnp.isnan(count), _ASSUMED_OBSERVATIONS, jnp.maximum(count, 2))
