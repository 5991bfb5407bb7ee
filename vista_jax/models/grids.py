"""The nodes on which the marginals of a family's parameters are computed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.problem import Marginal
from vista_jax.models.sites import Params

# On each side the nodes lie at sinh(t) units, for even steps of t. A unit is a standard deviation,
# but at most one, since the likelihood can fall to nothing within a few.
_STEPS = np.linspace(-3.4, 3.4, 41)
# With a standard deviation below this the normal serves, which spares most large tables the work.
_NARROW = 0.1


class Grids(NamedTuple):
    """A grid for each parameter, on its unconstrained scale."""

    centres: Array
    units: Array

    @classmethod
    def about(cls, names: Sequence[str], mean: Params, root: Params) -> Grids:
        """Centres the grids on a fit, whose covariance has this root."""
        sds = jnp.stack([jnp.linalg.norm(root[name]) for name in names])
        return cls(jnp.stack([mean[name] for name in names]), jnp.minimum(sds, 1))

    @property
    def _steps(self) -> np.ndarray:
        return _STEPS.astype(self.centres.dtype)

    @property
    def nodes(self) -> Array:
        """Rising values, in a row for each parameter."""
        return self.centres[:, None] + self.units[:, None] * np.sinh(self._steps)

    @property
    def log_widths(self) -> np.ndarray:
        """The log of the length that each node stands for, up to a constant."""
        return np.log(np.cosh(self._steps))

    @property
    def narrow(self) -> Array:
        """Which parameters are known so well that `normal_loss` serves."""
        return self.units < _NARROW

    @property
    def normal_loss(self) -> Array:
        """A normal's negative log-density at each node, up to a constant."""
        return jnp.sinh(self._steps) ** 2 / 2

    def marginal(self, index: int, loss: Array) -> Marginal:
        """Returns the distribution that has this negative log-density at a parameter's nodes."""
        return Marginal(self.nodes[index], self.log_widths - jnp.nan_to_num(loss, nan=jnp.inf))
