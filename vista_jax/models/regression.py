"""The generalised linear model as a problem, on standardised columns."""

from __future__ import annotations

import dataclasses
import importlib
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.design import Dense, Focused, Sparse
from vista_jax.models.families import DISPERSION, FAMILIES, Family
from vista_jax.models.nuisance import Rows, count_marginals
from vista_jax.models.overdispersion import clear_dispersion, gain_of_terms
from vista_jax.models.pilot import rough_fit
from vista_jax.models.prediction import GLMPredictor
from vista_jax.models.problem import (
    MAX_CLASS_LOSS,
    Marginal,
    Moments,
    Problem,
    Sparsity,
    has_few_rows,
)
from vista_jax.models.separation import Selection, separation_alone, separation_together
from vista_jax.models.sites import Params, Readout, flatten, pytree, unflatten
from vista_jax.models.tails import scale_marginal
from vista_jax.models.ties import Ties, find_ties
from vista_jax.penalty.divergence import normal_cross_entropy

if TYPE_CHECKING:
    from jaxtyping import Float

# The prior sd of the intercept and of unpenalised coefficients, on the standardised scale. It is
# too wide to move an estimate, but keeps one finite under separation or collinearity.
WEAK_PRIOR_SD = 100.0
# A heavy-tailed loss has discounted a row that lies this many scales out.
_DISCOUNTED = 10.0
# Under a scale below this share of the response's spread, the other rows count as fitted exactly.
# Where barely enough responses tie, the slope is so slight that float32 stops well above zero.
_EXACT = 1e-2
# A batch of Hessian products may hold this many values at a time, even beside a smaller matrix.
_BATCH_VALUES = 2**20
_SUBCLASSES = {
    "NormalGLM": "vista_jax.models.least_squares",
    "MultinomialGLM": "vista_jax.models.multinomial",
}


def _num_free(params: Params) -> Array:
    """Counts the nonzero coefficients and the intercept. NumPy arrays compile nothing."""
    return (params["coef"] != 0).sum() + ("intercept" in params)


@pytree
class GLM(Problem):
    """A response whose distribution depends on `offset + intercept + X @ coef`.

    Attributes:
        design: The standardised columns.
        y: The response, standardised if it is real-valued.
        weights: Frequency weights.
        offset: A fixed part of the predictor.
        held_variance: Variance of the predictor from coefficients outside a working set.
        ridge: The prior precision of each coefficient: zero where the sparse prior applies.
        constant: What the misfit lacks of the negative log-density of the user's own response.
        output: What is needed to predict.
    """

    readout: Readout
    sparsity: Sparsity
    start: Array
    design: Dense | Sparse
    y: Array
    weights: Float[Array, " rows"]
    offset: Array
    held_variance: Array
    ridge: Array
    constant: Array
    output: GLMPredictor
    self_contained = True
    estimates_by_marginals = False
    # On many rows, the library is ten or more times slower at the gradient of `X @ coef`.
    cpu_library = "sums"

    @property
    def family(self) -> Family:
        """The family of the response."""
        return FAMILIES[self.output.family]

    @property
    def num_observations(self) -> Array:  # type: ignore[override]
        return jnp.sum(self.weights)

    def _predictor(self, params: Params) -> Array:
        predictor = self.offset + params.get("intercept", 0) + self.design.dot(params["coef"])
        # A row of no weight may overflow, and zero times infinity would spoil the sum.
        return jnp.where(self.weights > 0, predictor.T, 0).T

    def _variance(self, sd: Params) -> Array:
        """Returns the predictor's variance, with the rows last."""
        variance = (
            self.held_variance
            + sd.get("intercept", 0) ** 2
            + self.design.square_dot(sd["coef"] ** 2)
        )
        return jnp.where(self.weights > 0, variance.T, 0)

    def _prior(self, mean: Params, sd: Params | None) -> Array:
        """Returns the priors' negative log-density, averaged over the factors if there are any."""
        sd = sd or dict.fromkeys(mean, jnp.zeros((), self.start.dtype))
        total = self.constant + jnp.sum(self.ridge * (mean["coef"] ** 2 + sd["coef"] ** 2)) / 2
        total += self.family.prior_loss(mean, sd)
        if "intercept" in mean:
            level = normal_cross_entropy(mean["intercept"], sd["intercept"], 0.0, WEAK_PRIOR_SD)
            total += jnp.sum(level)
        if "scale" in mean:
            # A barrier at the precision of the data keeps a noise-free fit finite.
            log_floor = math.log(jnp.finfo(self.start.dtype).eps) * 2 / 3
            total += self.num_observations * jnp.exp(2 * (log_floor - mean["scale"])) / 2
        return total

    def _row_losses(self, predictor: Array, mean: Params, sd: Params | None) -> Array:
        if sd is None:
            return self.weights * self.family.loss(predictor, self.y, mean)
        return self.weights * self.family.expected_loss(
            predictor, self._variance(sd), self.y, Moments(mean, sd)
        )

    def _data_loss(self, mean: Params, sd: Params | None) -> Array:
        return jnp.sum(self._row_losses(self._predictor(mean), mean, sd))

    @jax.jit
    def misfit(self, params: Params) -> Array:
        return self._data_loss(params, None) + self._prior(params, None)

    @property
    def uses_draws(self) -> bool:
        return False

    @jax.jit
    def expected_misfit(self, moments: Moments, noise: Params) -> Array:
        """Integrates over each row's predictor, taken as normal, and not over the coefficients."""
        return self._data_loss(*moments) + self._prior(*moments)

    def _assemble_curvature(self, coef: Array, intercept: Array) -> Array:
        known = {
            "coef": jnp.abs(coef) + self.ridge,
            "intercept": jnp.abs(intercept) + WEAK_PRIOR_SD**-2,
        }
        known |= {
            n.name: n.information * self.num_observations + n.prior_sd**-2
            for n in self.family.nuisance
        }
        return flatten(self.sites, known)

    def _row_curvatures(self, mean: Params, sd: Params | None) -> Array:
        predictor = self._predictor(mean)
        slopes = jax.grad(lambda at: jnp.sum(self._row_losses(at, mean, sd)))
        return jax.jvp(slopes, (predictor,), (jnp.ones_like(predictor),))[1]

    def curvature(self, mean: Params, sd: Params | None, guess: Array) -> Array:
        rows = self._row_curvatures(mean, sd)
        return self._assemble_curvature(self.design.square_sums(rows), jnp.sum(rows))

    @property
    def _values_per_row(self) -> int:
        """How many values the expected misfit holds for each row."""
        return self.family.num_nodes

    @property
    def hessian_batch(self) -> int:
        """A batch shares one pass over the matrix, but each product holds every node of each row.

        On tall data the batch therefore shrinks, until it holds no more than the matrix does.
        """
        room = max(self.sites[0].shape[0], _BATCH_VALUES // self.weights.size)
        return max(1, min(super().hessian_batch, room // self._values_per_row))

    @property
    def noise_sites(self) -> tuple[str, ...]:
        return tuple(nuisance.name for nuisance in self.family.nuisance)

    def volume_slopes(self, params: Params) -> Params:
        """Takes each coefficient's curvature to vary as the intercept's does."""

        def log_volume(nuisance: Params) -> Array:
            total = jnp.sum(self._row_curvatures(params | nuisance, None))
            return -jnp.log(total) * _num_free(params) / 2

        return jax.grad(log_volume)({name: params[name] for name in self.noise_sites})

    def pilot(self, price: Array) -> Array | None:
        if self.classifies:
            return None
        start = unflatten(self.sites, self.start)
        line = rough_fit(
            self.design,
            self.y,
            self.offset,
            self.weights,
            self.family,
            price[: self.num_screenable],
            intercept="intercept" in start,
            wide=has_few_rows(self),
        )
        return flatten(self.sites, start | line._replace(scale=jnp.log(line.scale))._asdict())

    def interpolates(self, params: Params, *, merge_ties: bool = False) -> Array | bool:
        if not self.heavy_tailed:
            return False
        scale, counted = jnp.exp(params["scale"]), self.weights > 0
        near = counted & (jnp.abs(self.y - self._predictor(params)) < _DISCOUNTED * scale)
        rows = jnp.sum(near)
        if merge_ties:
            fitted = jnp.sort(jnp.where(near, self.y, jnp.nan))
            rows -= (scale < _EXACT) * jnp.sum(fitted[1:] == fitted[:-1])
        return (rows <= _num_free(params)) & jnp.any(counted & ~near)

    def _rows(self, mean: Params, sd: Params) -> Rows:
        """Returns the rows given the selection. The zeros' variances would pass for noise."""
        predictor, counted = self._predictor(mean), self.weights > 0
        variance = self._variance(sd | {"coef": jnp.where(mean["coef"] != 0, sd["coef"], 0)})
        # The coefficients follow in proportion, which needs no further pass over the matrix.
        terms = counted * (predictor - self.offset - mean.get("intercept", 0))
        directions = jnp.stack([terms, *[counted] * ("intercept" in mean)])
        return Rows(self.y, self.weights, predictor, jnp.sqrt(variance), directions)

    def marginals(self, moments: Moments, root: Params) -> dict[str, Marginal]:
        mean, read_rows = moments.mean, lambda: self._rows(*moments)
        if "df" in mean:
            return {"scale": scale_marginal(read_rows, _num_free(mean), mean, root)}
        if self.family.response != "count" or not self.family.nuisance:
            return {}
        return count_marginals(self.family, read_rows, mean, root)

    def prepare(self) -> Problem:
        return dataclasses.replace(self, design=self.design.with_squares())

    @property
    def num_screenable(self) -> int:
        return self.sites[0].size

    def _narrowed(self, chosen: Array, **changes: Any) -> Any:
        coef, *others = self.sites
        shape = chosen.shape + coef.shape[1:]
        sites = (dataclasses.replace(coef, shape=shape, labels=()), *others)
        readout = Readout.identity(sites, self.start.dtype)
        return dataclasses.replace(self, readout=readout, ridge=self.ridge[chosen], **changes)

    def restrict(self, chosen: Array, mean: Params, sd: Params | None) -> Problem:
        held = self.held_variance
        if sd is not None:
            # While the coefficients are points, there is no need to read the matrix.
            rest = sd["coef"].at[chosen].set(0) ** 2
            none = jnp.zeros(self.weights.shape + rest.shape[1:], rest.dtype)
            held = jax.lax.cond(rest.any(), self.design.square_dot, lambda _: none, rest)
        return self._narrowed(
            chosen, design=self.design.take(chosen).with_squares(), held_variance=held
        )

    def focus(self, chosen: Array, part: Any) -> Problem:
        design: Any = Focused(self.design, part.design, chosen, part.held_variance)
        return dataclasses.replace(self, design=design)

    @property
    def row_weights(self) -> Array:
        return self.weights

    def reweight(self, weights: Array) -> Problem:
        return dataclasses.replace(self, weights=weights)

    @property
    def classifies(self) -> bool:
        return self.family.response in ("binary", "class")

    @property
    def heavy_tailed(self) -> bool:
        return self.family.heavy_tailed

    @property
    def poisson_counts(self) -> Array | None:
        poisson = self.family.response == "count" and DISPERSION not in self.family.nuisance
        return self.y if poisson else None

    def prediction_loss(self, params: Params) -> Array:
        losses = self._row_losses(self._predictor(params), params, None)
        if self.classifies:
            losses = jnp.minimum(losses, MAX_CLASS_LOSS * self.weights)
        return jnp.sum(losses)

    @property
    def predictor(self) -> GLMPredictor:
        return self.output

    def _selection(self, params: Params) -> Selection | None:
        """Returns the selected columns on the rows that count, if they could separate anything."""
        site = self.sites[0]
        coef, labels = np.asarray(params["coef"]).reshape(site.shape[0], -1), site.labels[0]
        chosen = np.flatnonzero(coef.any(axis=1))
        if self.family.response == "real" or not chosen.size:
            return None
        counted = np.asarray(self.weights) > 0
        return Selection(
            self.design.on_host(chosen).compress(counted, axis=1).T,
            np.asarray(self.y)[counted].reshape(counted.sum(), -1),
            chosen.tolist() if labels is None else [labels[j] for j in chosen],
            counts=self.family.response == "count",
            intercept="intercept" in params,
        )

    def cautions(self, params: Params) -> list[str]:
        return separation_alone(selected) if (selected := self._selection(params)) else []

    def joint_cautions(self, params: Params) -> list[str]:
        return separation_together(selected) if (selected := self._selection(params)) else []

    def gain_over_dispersion(self, params: Params) -> float | None:
        doubtful = self.poisson_counts is not None and has_few_rows(self)
        return gain_of_terms(self, params) if doubtful else None

    def excess_dispersion(self, params: Params) -> float | None:
        if self.poisson_counts is None:
            return None
        return clear_dispersion(self, params, int(_num_free(params)))

    def ties(self, params: Params) -> Ties | None:
        return find_ties(self, params) if self.heavy_tailed else None


def __getattr__(name: str) -> type[GLM]:
    """Finds the subclasses for the pickles that name them in this module. They import it."""
    if name not in _SUBCLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_SUBCLASSES[name]), name)
