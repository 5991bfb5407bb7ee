"""The fitted distribution: its intervals and its draws, on the user's scale."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from vista_jax.inference.volume import noise_step
from vista_jax.models.problem import Marginal, Moments, Problem
from vista_jax.models.sites import ELEMENTWISE, Params, Readout, pytree, unflatten

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# For sites such as a simplex, whose entries do not each depend on one coordinate.
_QUANTILE_DRAWS = 4000
# The normal scores at which a skewed coordinate's quantiles are kept. They are part of the format.
_SCORES = np.linspace(-5, 5, 41)


def _quantiles(marginal: Marginal) -> Array:
    """Returns the quantiles at `_SCORES`. Interpolating in scores is exact for a normal."""
    nodes, mass = marginal.nodes, jax.nn.softmax(marginal.log_mass)
    below = jnp.clip(jnp.cumsum(mass)[:-1], 1e-7, 1 - 1e-7)
    return jnp.interp(_SCORES.astype(nodes.dtype), ndtri(below), (nodes[1:] + nodes[:-1]) / 2)


@pytree
class Posterior:
    """Both distributions of a fit, in the solver's coordinates.

    The variational one has independent factors. The calibrated one replaces those of the free
    coordinates with a joint normal, and keeps those of the zeros. A skewed coordinate keeps its
    normal score in that joint, but has quantiles of its own.

    Attributes:
        location: The stationary point, and the centre of both but for skewed coordinates.
        sd: The standard deviation of each variational factor; zero under MAP.
        laplace: Which factors are Laplace and not normal.
        free: The positions of the free coordinates, padded with the number of coordinates.
        root: A matrix whose product with its transpose is their covariance.
        skewed: The positions of the skewed coordinates, or None.
        quantiles: Their quantiles, at evenly spaced normal scores.
    """

    location: Float[Array, " coordinates"]
    sd: Float[Array, " coordinates"]
    laplace: Bool[Array, " coordinates"]
    free: Int[Array, " slots"]
    root: Float[Array, "slots slots"]
    skewed: Int[Array, " skewed"] | None = None
    quantiles: Float[Array, "skewed scores"] | None = None

    def _root_rows(self, positions: Any) -> Array:
        return self.root[jnp.searchsorted(self.free, positions)]

    def _positions(self, problem: Problem) -> Params:
        return unflatten(problem.sites, np.arange(self.location.size, dtype=np.int32))

    def _normal_quantiles(self, positions: Array) -> Array:
        spread = jnp.linalg.norm(self._root_rows(positions), axis=1, keepdims=True)
        return self.location[positions, None] + spread * _SCORES.astype(spread.dtype)

    def _with_quantiles(self, skewed: Array, quantiles: Array) -> Posterior:
        # A solve that failed may leave no covariance to work from.
        usable = jnp.all(jnp.isfinite(quantiles), axis=1, keepdims=True)
        quantiles = jnp.where(usable, quantiles, self._normal_quantiles(skewed))
        return dataclasses.replace(self, skewed=skewed, quantiles=quantiles)

    def with_marginals(self, problem: Problem) -> Posterior:
        """Takes in the marginals that the problem offers."""
        sites, positions = problem.sites, self._positions(problem)
        root = {s.name: self._root_rows(positions[s.name]) for s in sites if not s.sparse}
        moments = Moments(unflatten(sites, self.location), unflatten(sites, self.sd))
        marginals = problem.marginals(moments, root)
        if not marginals:
            return self
        skewed = jnp.array([positions[name] for name in marginals])
        quantiles = jnp.stack([_quantiles(marginal) for marginal in marginals.values()])
        return self._with_quantiles(skewed, quantiles)

    def with_volume(self, problem: Problem) -> Posterior:
        """Moves the noise parameters of a joint mode one Newton step towards their marginal's."""
        if not problem.noise_sites:
            return self
        positions = self._positions(problem)
        moved = jnp.array([positions[name] for name in problem.noise_sites])
        step = noise_step(problem, self.location, self.free, self.root, self._root_rows(moved))
        return self._with_quantiles(moved, self._normal_quantiles(moved) + step[:, None])

    def _skew(self, readout: Readout, values: Array, scores: Any) -> Array:
        """Puts the skewed coordinates, which the readout mixes with no others, at their scores."""
        if self.skewed is None or self.quantiles is None:
            return values
        at = jax.vmap(jnp.interp, (0, None, 0))(
            jnp.broadcast_to(jnp.asarray(scores, values.dtype), self.skewed.shape),
            _SCORES.astype(values.dtype),
            self.quantiles,
        )
        return values.at[self.skewed].set(
            readout.shift[self.skewed] + readout.scale[self.skewed] * at
        )

    def median(self, readout: Readout) -> Params:
        """Returns the estimate of every site."""
        return readout.constrain(self._skew(readout, readout.affine(self.location), 0))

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
        joint = root @ jax.random.normal(keys[2], self.free.shape, dtype)
        noise = noise.at[self.free].add(joint, mode="drop")
        values = readout.affine(self.location + noise)
        if calibrated and self.skewed is not None:
            spread = jnp.linalg.norm(self._root_rows(self.skewed), axis=1)
            scores = noise[self.skewed] / jnp.where(spread > 0, spread, 1)
            values = self._skew(readout, values, scores)
        return readout.constrain(values)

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
        joint = jnp.take(rows, self.free, axis=1, mode="fill", fill_value=0) @ root
        mixed = normal * jnp.sqrt(jnp.sum((rows * sd) ** 2, axis=1) + jnp.sum(joint**2, axis=1))
        return half.at[readout.rows].set(mixed) * readout.scale

    def interval(
        self, readout: Readout, level: Array, calibrated: bool
    ) -> dict[str, tuple[Array, Array]]:
        """Returns the central interval of each entry of each site."""
        level = jnp.asarray(level, self.location.dtype)
        centre, half = readout.affine(self.location), self._half_widths(readout, level, calibrated)
        below, above = centre - half, centre + half
        if calibrated:
            score = ndtri((1 - level) / 2)
            below, above = self._skew(readout, below, score), self._skew(readout, above, -score)
        low, high = readout.constrain(below), readout.constrain(above)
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
