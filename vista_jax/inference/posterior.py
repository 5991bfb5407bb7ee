"""The fitted distribution: its intervals and its draws, on the user's scale."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from vista_jax.models.sites import ELEMENTWISE, Params, Readout, pytree

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# For sites such as a simplex, whose entries do not each depend on one coordinate.
_QUANTILE_DRAWS = 4000


@pytree
class Posterior:
    """Both distributions of a fit, in the solver's coordinates.

    The variational one has independent factors. The calibrated one replaces those of the free
    coordinates with a joint normal, and keeps those of the zeros.

    Attributes:
        location: The centre of both.
        sd: The standard deviation of each variational factor; zero under MAP.
        laplace: Which factors are Laplace and not normal.
        free: The positions of the free coordinates, padded with the number of coordinates.
        root: A matrix whose product with its transpose is their covariance.
    """

    location: Float[Array, " coordinates"]
    sd: Float[Array, " coordinates"]
    laplace: Bool[Array, " coordinates"]
    free: Int[Array, " slots"]
    root: Float[Array, "slots slots"]

    def _parts(self, calibrated: bool) -> tuple[Array, Array]:
        """Returns the sd of the independent part, and the root of the joint part."""
        if calibrated:
            return self.sd.at[self.free].set(0, mode="drop"), self.root
        return self.sd, jnp.zeros_like(self.root)

    def draw(self, key: Array, readout: Readout, calibrated: bool = True) -> Params:
        """Returns one draw of every site."""
        (sd, root), dtype = self._parts(calibrated), self.location.dtype
        keys = jax.random.split(key, 3)
        heavy = jax.random.laplace(keys[0], sd.shape, dtype) / math.sqrt(2)
        noise = sd * jnp.where(self.laplace, heavy, jax.random.normal(keys[1], sd.shape, dtype))
        joint = jnp.matmul(
            root, jax.random.normal(keys[2], self.free.shape, dtype), precision="highest"
        )
        return readout.constrain(
            readout.affine(self.location + noise.at[self.free].add(joint, mode="drop"))
        )

    def _half_widths(self, readout: Readout, level: Array, calibrated: bool) -> Array:
        sd, root = self._parts(calibrated)
        normal, heavy = -ndtri((1 - level) / 2), -jnp.log1p(-level) / math.sqrt(2)
        half = (
            (sd * jnp.where(self.laplace, heavy, normal))
            .at[self.free]
            .add(normal * jnp.linalg.norm(root, axis=1), mode="drop")
        )
        # A coordinate that mixes many others is taken as normal. Its own scale is factored out,
        # since a square in the user's units could overflow.
        own = readout.scale[readout.rows]
        rows = (readout.mix / own[:, None]).at[jnp.arange(own.size), readout.rows].add(1)
        joint = jnp.matmul(
            jnp.take(rows, self.free, axis=1, mode="fill", fill_value=0), root, precision="highest"
        )
        mixed = normal * jnp.sqrt(jnp.sum((rows * sd) ** 2, axis=1) + jnp.sum(joint**2, axis=1))
        return half.at[readout.rows].set(mixed) * readout.scale

    def interval(
        self, readout: Readout, level: Array, calibrated: bool
    ) -> dict[str, tuple[Array, Array]]:
        """Returns the central interval of each entry of each site."""
        level = jnp.asarray(level, self.location.dtype)
        centre, half = readout.affine(self.location), self._half_widths(readout, level, calibrated)
        low, high = readout.constrain(centre - half), readout.constrain(centre + half)
        ends = {
            name: (jnp.minimum(low[name], high[name]), jnp.maximum(low[name], high[name]))
            for name in low
        }
        if joint := [site.name for site in readout.sites if site.support not in ELEMENTWISE]:
            keys = jax.random.split(jax.random.key(0), _QUANTILE_DRAWS)
            draws = jax.vmap(functools.partial(self.draw, readout=readout, calibrated=calibrated))(
                keys
            )
            ends |= {name: central_quantiles(draws[name], level) for name in joint}
        return ends


def central_quantiles(
    draws: Array, level: Array | float, method: str = "linear"
) -> tuple[Array, Array]:
    """Returns the ends of the central interval of the draws along the first axis."""
    ends = jnp.quantile(draws, jnp.array([1 - level, 1 + level]) / 2, axis=0, method=method)
    return ends[0], ends[1]
