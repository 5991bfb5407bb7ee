"""Named parameters, and the map from the solver's coordinates to the user's."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints

if TYPE_CHECKING:
    from jaxtyping import Float, Int

type Params = dict[str, Array]

ELEMENTWISE = ("real", "greater_than", "less_than", "interval")
# Supports without parameters, which NumPyro can rebuild from the name alone.
STRUCTURED = {
    "zero_sum": constraints.zero_sum(1),
    "simplex": constraints.simplex,
    "ordered_vector": constraints.ordered_vector,
    "positive_ordered_vector": constraints.positive_ordered_vector,
    "corr_cholesky": constraints.corr_cholesky,
    "corr_matrix": constraints.corr_matrix,
    "lower_cholesky": constraints.lower_cholesky,
    "positive_definite": constraints.positive_definite,
}


def static(**options: Any) -> Any:
    """Marks a field of a pytree as structure, not data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree[T](cls: type[T]) -> type[T]:
    """Makes a class an immutable dataclass and a pytree."""
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    )


def on_device[T](tree: T) -> T:
    """Makes every leaf a JAX array of a definite dtype, without compiling anything."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf)), tree
    )


@dataclasses.dataclass(frozen=True)
class Site:
    """One named parameter.

    Attributes:
        name: Its name.
        shape: Its shape on the unconstrained scale.
        support: A name in `ELEMENTWISE` or `STRUCTURED`, or "model" if only the model knows it.
        sparse: Whether it is penalised.
        dims: A name, or None, for each axis on the constrained scale.
        labels: The labels, or None, along each of those axes.
    """

    name: str
    shape: tuple[int, ...] = ()
    support: str = "real"
    sparse: bool = False
    dims: tuple[str | None, ...] = ()
    labels: tuple[tuple[Any, ...] | None, ...] = ()

    @property
    def size(self) -> int:
        """The number of coordinates that the solver holds for it."""
        return math.prod(self.shape)

    @property
    def bounded_below(self) -> bool:
        """Whether it has a fixed lower bound, as a scale or a probability does."""
        return self.support in ("greater_than", "interval")


def unflatten(sites: tuple[Site, ...], vector: Any) -> Params:
    """Splits the solver's vector into sites."""
    ends = np.cumsum([site.size for site in sites]).tolist()
    return {
        s.name: vector[end - s.size : end].reshape(s.shape)
        for s, end in zip(sites, ends, strict=True)
    }


def flatten(
    sites: tuple[Site, ...], values: Mapping[str, Any], fill: Any = 0.0, xp: Any = jnp
) -> Array:
    """Joins sites into one vector. Values broadcast, and a site that is absent takes `fill`."""
    return xp.concatenate(
        [xp.broadcast_to(values.get(s.name, fill), s.shape).ravel() for s in sites]
    )


@pytree
class Readout:
    """Turns the solver's vector into the user's parameters: an affine map, then constraints.

    Attributes:
        sites: The sites, in the order of the vector.
        shift: Added last in the affine map.
        scale: Multiplies each coordinate.
        rows: Coordinates that also depend on others, as an intercept does on centred columns.
        mix: Their dependence.
        lower: The lower bound of each site that has one.
        upper: The upper bound of each site that has one.
        model: A problem whose `constrain` handles the sites with support "model".
    """

    sites: tuple[Site, ...] = static()
    shift: Float[Array, " coordinates"]
    scale: Float[Array, " coordinates"]
    rows: Int[Array, " mixed"]
    mix: Float[Array, "mixed coordinates"]
    lower: Params
    upper: Params
    model: Any = None

    @classmethod
    def identity(cls, sites: tuple[Site, ...], dtype: Any, **fields: Any) -> Readout:
        """Returns a readout with no affine part."""
        size = sum(site.size for site in sites)
        arrays: Any = (
            np.zeros(size, dtype),
            np.ones(size, dtype),
            np.zeros(0, np.int32),
            np.zeros((0, size), dtype),
        )
        return cls(sites, *arrays, **{"lower": {}, "upper": {}, **fields})

    def affine(self, vector: Array) -> Array:
        """Returns the user's parameters on their unconstrained scale."""
        mixed = self.mix @ vector
        return (self.shift + self.scale * vector).at[self.rows].add(mixed)

    def constrain(self, unconstrained: Array) -> Params:
        """Splits the result of `affine` into sites, each on its constrained scale."""
        values = unflatten(self.sites, unconstrained)
        if self.model is not None:
            return self.model.constrain(values)
        return {site.name: self._constrain(site, values[site.name]) for site in self.sites}

    def _constrain(self, site: Site, x: Array) -> Array:
        if site.support == "greater_than":
            return self.lower[site.name] + jnp.exp(x)
        if site.support == "less_than":
            return self.upper[site.name] - jnp.exp(x)
        if site.support == "interval":
            lower, upper = self.lower[site.name], self.upper[site.name]
            return lower + (upper - lower) * jax.nn.sigmoid(x)
        return x if site.support == "real" else biject_to(STRUCTURED[site.support])(x)
