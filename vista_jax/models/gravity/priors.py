"""Gaussian Markov priors for random effects: AR(1) over periods, and CAR over places (Supp. 5)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from vista_jax.models.checks import as_numbers, refuse, require_finite
from vista_jax.models.sites import pytree, static


@pytree
class Graph:
    """A neighbourhood structure, decomposed once. Build it with `Graph.from_adjacency`.

    Its precision is `I - correlation * M`, where `M` is the adjacency over its largest eigenvalue,
    so every correlation in [0, 1) gives a proper prior. An island is an independent effect.
    """

    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def from_adjacency(cls, adjacency: Any) -> Graph:
        """Decomposes a symmetric matrix of weights, none negative. Its diagonal is ignored."""
        matrix = np.array(as_numbers("adjacency", adjacency), float)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"adjacency must be a square matrix; its shape is {matrix.shape}.")
        require_finite("adjacency", matrix)
        refuse("adjacency", matrix < 0, "a negative weight", "Use 1 for neighbours and else 0.")
        refuse(
            "adjacency",
            ~np.isclose(matrix, matrix.T),
            "an asymmetric entry",
            "Make it symmetric, as with np.maximum(A, A.T).",
        )
        np.fill_diagonal(matrix, 0)
        values, vectors = np.linalg.eigh(matrix)
        return cls(jnp.asarray(values / (values[-1] or 1)), jnp.asarray(vectors))

    @property
    def size(self) -> int:
        """The number of places."""
        return self.eigenvalues.shape[-1]

    def _spectrum(self, correlation: Array) -> Array:
        return 1 - jnp.asarray(correlation)[..., None] * self.eigenvalues

    def quadratic(self, x: Array, correlation: Array) -> Array:
        """Returns `x @ precision @ x`."""
        rotated = jnp.matmul(x, self.eigenvectors, precision="highest")
        return jnp.sum(self._spectrum(correlation) * rotated**2, axis=-1)

    def log_determinant(self, correlation: Array) -> Array:
        """Returns the log-determinant of the precision."""
        return jnp.sum(jnp.log(self._spectrum(correlation)), axis=-1)

    def diagonal(self, correlation: Array) -> Array:
        """Returns the diagonal of the precision."""
        return jnp.ones((*jnp.shape(correlation), self.size))

    def variance_of_sum(self, correlation: Array) -> Array:
        """Returns the sum of every entry of the covariance."""
        return jnp.sum(self.eigenvectors.sum(axis=0) ** 2 / self._spectrum(correlation), axis=-1)

    def colour(self, noise: Array, correlation: Array) -> Array:
        """Turns independent standard normals into a draw."""
        scaled = noise / jnp.sqrt(self._spectrum(correlation))
        return jnp.matmul(scaled, self.eigenvectors.T, precision="highest")


@pytree
class Chain:
    """A sequence whose covariance is `correlation ** |i - j|`. It has the methods of `Graph`."""

    size: int = static()

    def quadratic(self, x: Array, correlation: Array) -> Array:
        innovations = x[..., 1:] - jnp.asarray(correlation)[..., None] * x[..., :-1]
        return x[..., 0] ** 2 + jnp.sum(innovations**2, axis=-1) / (1 - correlation**2)

    def log_determinant(self, correlation: Array) -> Array:
        return -(self.size - 1) * jnp.log1p(-(correlation**2))

    def diagonal(self, correlation: Array) -> Array:
        position, square = jnp.arange(self.size), jnp.asarray(correlation)[..., None] ** 2
        neighbours = (position > 0) * 1 + (position < self.size - 1)
        return 1 + neighbours * square / (1 - square)

    def variance_of_sum(self, correlation: Array) -> Array:
        gap = jnp.arange(1, self.size)
        powers = jnp.asarray(correlation)[..., None] ** gap
        return self.size + 2 * jnp.sum((self.size - gap) * powers, axis=-1)

    def colour(self, noise: Array, correlation: Array) -> Array:
        def step(last: Array, shock: Array) -> tuple[Array, Array]:
            return correlation * last + jnp.sqrt(1 - correlation**2) * shock, last

        shocks = jnp.moveaxis(noise, -1, 0)
        return jnp.moveaxis(jax.lax.scan(step, shocks[0], jnp.roll(shocks, -1, 0))[1], 0, -1)


def cross_entropy(
    structure: Graph | Chain,
    correlation: Array,
    effects: tuple[Array, Array],
    log_variance: tuple[Array, Array],
) -> Array:
    """Returns `-E[log p(effects)]` at a given correlation, in closed form (Supp. 5, corrected).

    `effects` and `log_variance` are each the mean and sd of independent normal factors. Less the
    entropy of the former, the result is their KL divergence from the prior.
    """
    (mean, sd), (centre, spread) = effects, log_variance
    squares = structure.quadratic(mean, correlation)
    squares += jnp.sum(structure.diagonal(correlation) * sd**2, axis=-1)
    normaliser = structure.size * (centre + math.log(2 * math.pi))
    precision = jnp.exp(spread**2 / 2 - centre)
    return (precision * squares + normaliser - structure.log_determinant(correlation)) / 2


class _Markov(dist.Distribution):
    """A normal vector whose precision is that of a structure, over a variance."""

    arg_constraints = {  # noqa: RUF012
        "scale": constraints.positive,
        "correlation": constraints.interval(-1, 1),
    }
    support = constraints.real_vector
    reparametrized_params = ["scale", "correlation"]  # noqa: RUF012
    pytree_data_fields = ("scale", "correlation", "structure")

    def __init__(self, scale: Any, correlation: Any, structure: Graph | Chain) -> None:
        self.scale, self.correlation = jnp.broadcast_arrays(scale * 1.0, correlation * 1.0)
        self.structure = structure
        super().__init__(self.scale.shape, (structure.size,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        return self.scale[..., None] * self.structure.colour(noise, self.correlation)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        zero = jnp.zeros((), self.scale.dtype)
        log_variance = (2 * jnp.log(self.scale), zero)
        return -cross_entropy(self.structure, self.correlation, (value, zero), log_variance)

    @property
    def precision_diagonal(self) -> Array:
        """What `from_numpyro` needs to take this prior's KL term in closed form."""
        return self.structure.diagonal(self.correlation) / self.scale[..., None] ** 2


class AR1(_Markov):
    """The NumPyro distribution of a stationary AR(1) series with mean zero.

    Args:
        scale: The standard deviation of each entry.
        correlation: The correlation of neighbours, between -1 and 1.
        size: The length of the series.
    """

    def __init__(self, scale: Any, correlation: Any, size: int) -> None:
        super().__init__(scale, correlation, Chain(size))


class CAR(_Markov):
    """The NumPyro distribution of the paper's conditional autoregression, with mean zero.

    Its covariance is `scale**2 * inv(I - correlation * M)`. Unlike NumPyro's own `CAR`, it accepts
    islands and decomposes nothing while it runs.

    Args:
        scale: The standard deviation of an effect given its neighbours.
        correlation: The strength of the dependence, between -1 and 1.
        graph: From `Graph.from_adjacency`, called outside the model.
    """

    def __init__(self, scale: Any, correlation: Any, graph: Graph) -> None:
        if not isinstance(graph, Graph):
            raise TypeError("graph must come from vj.Graph.from_adjacency(adjacency).")
        super().__init__(scale, correlation, graph)
