"""The problem type: what the solver asks of a model, with a general answer to each question."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.sites import Params, Readout, Site, flatten, pytree, unflatten
from vista_jax.penalty.groups import Groups
lazy from vista_jax.models.ties import Ties

if TYPE_CHECKING:
    from jaxtyping import Float

# Up to this many coordinates the curvature is exact. Beyond it, coordinates share a probe.
_MAX_PROBES = 128
# A fold whose classes separate is certain of every row. So that one wrong row does not outweigh
# all the rest, `prediction_loss` counts no class as dearer than this.
MAX_CLASS_LOSS = -math.log(1e-5)
# The share of a candidate's curvature that the support leaves unexplained is rounding if it is
# below this power of the dtype's epsilon: 7e-5 in float32, and 4e-10 in float64.
# Such a candidate is a duplicate.
ROUNDING_POWER = 0.6
# With this many rows for each candidate, false terms seldom crowd out the real ones.
_AMPLE_ROWS = 3


@pytree
class Sparsity:
    """How each coordinate is penalised.

    Attributes:
        factor: The user's penalty factor, which is zero where there is no penalty.
        unit: The size, in the units that tau refers to, of one unit of the coordinate.
        groups: Coordinates that enter and leave together.
    """

    factor: Float[Array, " coordinates"]
    unit: Float[Array, " coordinates"]
    groups: Groups

    @property
    def penalised(self) -> Array:
        """Which coordinates are penalised."""
        return self.factor > 0

    def selected(self, location: Array) -> Array:
        """Flags the penalised coordinates whose group is not zero at this location."""
        return self.penalised & self.groups.any(location != 0)

    def strength(self, tau: Array | float = 1) -> Array:
        """Returns each coordinate's own tau, in the solver's units."""
        return tau * self.factor * self.unit


class Moments(NamedTuple):
    """The mean and standard deviation of each site's variational factor."""

    mean: Params
    sd: Params


class Marginal(NamedTuple):
    """A scalar's distribution: rising nodes, and the log of the mass at each, up to a constant."""

    nodes: Array
    log_mass: Array


class Problem:
    """A model together with its data. It is a pytree whose leaves are the data.

    Build one with `glm`, `from_numpyro`, `from_loss` or `gravity`. A subclass supplies `readout`,
    `sparsity`, `start`, `num_observations` and `misfit`. The other methods work for any model, and
    a subclass overrides them where its structure offers something faster.

    Attributes:
        readout: The sites, and their map to the user's scale.
        sparsity: How each coordinate is penalised.
        start: Where the solver starts.
        num_observations: The sample size in the extended BIC; NaN if it is unknown.
    """

    readout: Readout
    sparsity: Sparsity
    start: Array
    num_observations: Array
    # Whether its leaves hold all that it reads. A user's function may close over other values.
    self_contained: ClassVar[bool] = False
    # Whether a site with a marginal is estimated by its median, and not by the stationary point.
    estimates_by_marginals: ClassVar[bool] = True
    # What XLA may hand to its CPU library: "everything", "sums" or "nothing".
    cpu_library: ClassVar[str] = "everything"

    @property
    def sites(self) -> tuple[Site, ...]:
        """The sites, in the order of the solver's vector."""
        return self.readout.sites

    def misfit(self, params: Params) -> Array:
        """Returns minus the log joint density, without the sparse prior, on the solver's scale."""
        raise NotImplementedError

    @property
    def uses_draws(self) -> bool:
        """Whether `expected_misfit` reads its `noise`."""
        return True

    def expected_misfit(self, moments: Moments, noise: Params) -> Array:
        """Returns the mean misfit under independent factors, given fixed draws of unit variance."""
        draws = jax.tree.map(lambda mean, sd, z: mean + sd * z, *moments, noise)
        return jnp.mean(jax.vmap(self.misfit)(draws))

    def curvature(self, mean: Params, sd: Params | None, guess: Array) -> Array:
        """Returns the diagonal of the misfit's Hessian, as one vector, given the last estimate."""
        point = flatten(self.sites, mean)
        _, hessian_times = jax.linearize(
            jax.grad(lambda x: self.misfit(unflatten(self.sites, x))), point
        )
        probes = min(point.size, _MAX_PROBES)
        owner = np.arange(point.size) % probes
        # Random signs and the last estimate keep a probe's coordinates from biasing each other.
        length = np.random.default_rng(0).choice(
            np.array([-1, 1], point.dtype), point.size
        ) / jnp.sqrt(guess)
        products = jax.vmap(hessian_times)(
            jnp.where(owner == jnp.arange(probes)[:, None], length, 0)
        )
        return products[owner, np.arange(point.size)] / length

    def pilot(self, price: Array) -> Array | None:
        """Returns a rough, sparse fit that selection should try as well, if the model has one.

        `price` is what each coordinate adds to the extended BIC.
        """
        return None

    def marginals(self, moments: Moments, root: Params) -> dict[str, Marginal]:
        """Returns the posterior of any scalar sites for which the model knows better than a normal.

        `root` holds, for each site that is not sparse, its rows of the covariance's root.
        """
        return {}

    @property
    def noise_sites(self) -> tuple[str, ...]:
        """The scalar sites, such as scales, whose intervals MAP corrects for the fitted terms."""
        return ()

    def volume_slopes(self, params: Params) -> Params:
        """Returns what integrating out the other sites adds to the slope of the log density.

        A model answers, for each noise site, if it has a shortcut. Otherwise it is measured.
        """
        return {}

    @property
    def bounded(self) -> Array:
        """Which coordinates are the log or logit of a parameter with a lower bound."""
        return flatten(self.sites, {s.name: True for s in self.sites if s.bounded_below}, False, np)

    @property
    def hessian_batch(self) -> int:
        """How many Hessian-vector products to take at once."""
        return 8

    def prepare(self) -> Problem:
        """Returns the problem with anything precomputed that every solve will reuse."""
        return self

    @property
    def num_screenable(self) -> int:
        """How many leading coordinates `restrict` can choose among."""
        return 0

    @property
    def column_size(self) -> int:
        """How many consecutive screenable coordinates form a column, which is chosen whole."""
        return 1

    def restrict(self, chosen: Array, mean: Params, sd: Params | None) -> Problem:
        """Returns the problem in the `chosen` columns and the coordinates that are not screenable.

        The columns that are left out have a mean of zero, and keep their `sd`.
        """
        raise NotImplementedError

    def focus(self, chosen: Array, part: Problem) -> Problem:
        """Returns the whole problem, to be measured only where `part`, from `restrict`, can reach.

        Values and derivatives are unchanged there, but the values may be taken from `part`.
        """
        return self

    @property
    def num_sparse(self) -> int:
        """The number of entries in the sparse sites, penalised or not."""
        return sum(site.size for site in self.sites if site.sparse)

    @property
    def row_weights(self) -> Array:
        """The weight of each row of data, for cross-validation."""
        raise ValueError(
            "select='cv' needs a problem made of rows: a `glm`, a `gravity` model, or a NumPyro "
            "model whose observed sites all have the same leading axis. Use select='ebic'."
        )

    def reweight(self, weights: Array) -> Problem:
        """Returns the problem with other row weights."""
        raise NotImplementedError

    @property
    def classifies(self) -> bool:
        """Whether it observes classes, which a fit can separate perfectly."""
        return False

    @property
    def heavy_tailed(self) -> bool:
        """Whether its loss is known to discount outlying rows, and so to be concave in them."""
        return False

    @property
    def poisson_counts(self) -> Array | None:
        """Each row's count, if the rows hold counts that have no dispersion of their own."""
        return None

    def prediction_loss(self, params: Params) -> Array:
        """Returns the loss of the rows alone, without any prior. It is linear in their weights."""
        raise NotImplementedError

    def deviance(self, loss: Array) -> Array:
        """Turns the `prediction_loss` of all the rows into minus twice a log-likelihood."""
        return 2 * loss

    def collapsed(self, params: Params) -> Array:
        """Whether a scale has run to zero."""
        return jnp.array(False)

    def interpolates(self, params: Params, *, merge_ties: bool = False) -> Array | bool:
        """Whether a fit rests on no more rows than it has coefficients, and discounts the rest.

        Its likelihood is then as high as the scale is small, and says nothing of the support.
        With `merge_ties`, equal responses that it fits exactly count as one row.
        """
        return False

    @property
    def predictor(self) -> Any:
        """A small pytree with the methods `mean` and `draw` that `Fit.predict` uses, or None."""
        return None

    def cautions(self, params: Params) -> list[str]:
        """Returns warnings about concrete estimates, which are on the user's scale."""
        return []

    def joint_cautions(self, params: Params) -> list[str]:
        """Returns warnings about the terms of one fit taken together. A path is not asked."""
        return []

    def gain_over_dispersion(self, params: Params) -> float | None:
        """Returns the log-likelihood that concrete terms gain over a dispersion in their place.

        `params` are in the solver's coordinates. None means that the question does not arise.
        """
        return None

    def excess_dispersion(self, params: Params) -> float | None:
        """Returns the variance about a concrete fit over the model's own, if clearly too high.

        `params` are in the solver's coordinates.
        """
        return None

    def ties(self, params: Params) -> Ties | None:
        """Returns what a concrete fit leaves unexplained, if it rests on tied responses.

        `params` are in the solver's coordinates.
        """
        return None

    def __repr__(self) -> str:
        sites = ", ".join(f"{site.name}{list(site.shape) or ''}" for site in self.sites)
        return f"{type(self).__name__}({sites})"


def has_few_rows(problem: Problem) -> bool:
    """Whether a problem made of rows has few for each candidate. Its shapes alone decide."""
    return problem.row_weights.size < _AMPLE_ROWS * problem.num_sparse
