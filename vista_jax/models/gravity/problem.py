"""The gravity model as a problem: its likelihood on the grid, and its priors."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.families import FAMILIES, Family, expect, normal_rule
from vista_jax.models.gravity.cells import AXES
from vista_jax.models.gravity.prediction import GravityPredictor, on_grid
from vista_jax.models.gravity.priors import Chain, Graph, cross_entropy
from vista_jax.models.problem import Moments, Problem, Sparsity
from vista_jax.models.sites import Params, Readout, flatten, pytree
from vista_jax.penalty.divergence import normal_cross_entropy

# Three nodes are exact to degree five, and there are tens of thousands of cells.
_CELL_NODES = 3
_CORRELATION_NODES = 7
# Two nodes in each of the shift and the log width.
_LAG_NODES = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
# The mean of a set of effects appears nowhere else, so any precision holds it at zero.
_PIN = 10.0
_LAG_PROBE = 0.02
_COLLAPSED_LOG_VARIANCE = -12.0


@pytree
class Gravity(Problem):
    """Counts on a grid of periods, origins and destinations.

    Attributes:
        output: The covariates, and what else is needed to predict.
        weights: For each cell, 1 if it is observed and else 0.
        positive: The positions of the cells whose count is not zero.
        counts: Their counts.
        constants: What the misfit lacks of each one's negative log-probability.
        offset: The part of the predictor that is fixed.
        ridge: The prior precision of each coefficient: zero where the sparse prior applies.
        structures: The dependence among the effects of each axis that has any.
        priors: The mean and sd of each scalar's normal prior, on its unconstrained scale.
    """

    readout: Readout
    sparsity: Sparsity
    start: Array
    output: GravityPredictor
    weights: Array
    positive: Array
    counts: Array
    constants: Array
    offset: Array
    ridge: Array
    structures: dict[str, Graph | Chain]
    priors: Params

    @property
    def family(self) -> Family:
        """The family of the counts."""
        return FAMILIES[self.output.family]

    @property
    def num_observations(self) -> Array:  # type: ignore[override]
        return jnp.sum(self.weights)

    @property
    def uses_draws(self) -> bool:
        return False

    def _lags(self, mean: Params, sd: Params | None, nodes: np.ndarray) -> Array:
        """Returns a shift and a width for each row of standard normal nodes."""
        if "lag_shift" not in mean:
            return jnp.ones((1, 2), self.start.dtype)
        shift, log_width = (
            mean[name] + (1 if sd is None else sd[name]) * jnp.asarray(column, self.start.dtype)
            for name, column in zip(("lag_shift", "lag_width"), nodes.T, strict=True)
        )
        reach = self.readout.upper["lag_shift"]
        return jnp.stack([reach * jnp.tanh(shift / 2), jnp.exp(log_width)], axis=1)

    def _lag(self, mean: Params) -> Array:
        return self._lags(mean, None, np.zeros((1, 2)))[0]

    def _predictor(self, mean: Params, sd: Params | None) -> tuple[Array, Array | None]:
        """Returns the mean and the variance of the predictor in every cell."""
        design = self.output.design
        lags = self._lag(mean)[None] if sd is None else self._lags(mean, sd, _LAG_NODES)
        fixed = design.dot(mean["coef"], lags)
        centred = {name: x - jnp.mean(x) for name, x in mean.items() if name.endswith("_effect")}
        predictor = self.offset + mean["intercept"] + fixed.mean(axis=0) + on_grid(centred)
        predictor = jnp.where(self.weights > 0, predictor, 0)
        if sd is None:
            return predictor, None
        squares = jax.tree.map(jnp.square, sd)
        variance = squares["intercept"] + on_grid(squares) + fixed.var(axis=0)
        variance += design.square_dot(squares["coef"], self._lag(mean))
        return predictor, jnp.where(self.weights > 0, variance, 0)

    def _zero_loss(self, predictor: Array, free: Params) -> Array:
        """Returns the loss of a zero, which needs no gamma function."""
        loss = jnp.exp(predictor)
        if "dispersion" in free:
            failures = self.output.lengths * jnp.exp(-free["dispersion"])
            loss = failures * jnp.log1p(loss / failures)
        if "zero_prob" in free:
            loss = -jnp.log1p(jax.nn.sigmoid(-free["zero_prob"]) * jnp.expm1(-loss))
        return loss

    def _likelihood(
        self, predictor: Array, variance: Array | None, mean: Params, sd: Params | None
    ) -> Array:
        def at_counts(values: Array) -> Array:
            return jnp.broadcast_to(values, self.weights.shape).ravel()[self.positive]

        def count_loss(at: Array, free: Params) -> Array:
            log_lengths = at_counts(jnp.log(self.output.lengths))
            free = free | {"dispersion": free.get("dispersion", 0) - log_lengths}
            return self.family.loss(at, self.counts, free)

        zeros = self.weights.ravel().at[self.positive].set(0).reshape(self.weights.shape)
        # A huge count's chance of being zero underflows, so those cells are evaluated elsewhere.
        low = jnp.where(zeros > 0, predictor, 0)
        if variance is None or sd is None:
            losses = self._zero_loss(low, mean), count_loss(at_counts(predictor), mean)
        else:
            rule = (self.family.nuisance, Moments(mean, sd), _CELL_NODES)
            losses = (
                expect(self._zero_loss, low, variance, *rule),
                expect(count_loss, at_counts(predictor), at_counts(variance), *rule),
            )
        return jnp.sum(zeros * losses[0]) + at_counts(self.weights) @ (losses[1] + self.constants)

    def _effects_prior(self, axis: str, mean: Params, sd: Params) -> Array:
        """Returns the cross-entropy of one axis's effects, given that they sum to zero."""
        structure, name = self.structures[axis], f"{axis}_correlation"
        effects, log_variance = mean[f"{axis}_effect"], mean[f"{axis}_variance"]
        nodes, weights = normal_rule(_CORRELATION_NODES if name in mean else 1, effects.dtype)
        correlation = jax.nn.sigmoid(mean[name] + sd[name] * nodes) if name in mean else 0 * nodes
        # Rounding must not take an outer node to 1, where the prior is improper.
        correlation = correlation * (1 - 8 * float(jnp.finfo(effects.dtype).eps))
        terms = cross_entropy(
            structure,
            jnp.asarray(correlation),
            (effects - jnp.mean(effects), sd[f"{axis}_effect"]),
            (log_variance, sd[f"{axis}_variance"]),
        )
        of_sum = log_variance + jnp.log(2 * math.pi * structure.variance_of_sum(correlation))
        return weights @ (terms - of_sum / 2) + _PIN * effects.size * jnp.mean(effects) ** 2 / 2

    def _prior(self, mean: Params, sd: Params | None) -> Array:
        sd = sd or jax.tree.map(jnp.zeros_like, mean)
        scalars = (jnp.stack([values[name] for name in self.priors]) for values in (mean, sd))
        total = jnp.sum(normal_cross_entropy(*scalars, *jnp.stack(list(self.priors.values()), 1)))
        total += self.ridge @ (mean["coef"] ** 2 + sd["coef"] ** 2) / 2
        return total + sum(self._effects_prior(axis, mean, sd) for axis in self.structures)

    @jax.jit
    def _misfit(self, mean: Params, sd: Params | None) -> Array:
        return self._likelihood(*self._predictor(mean, sd), mean, sd) + self._prior(mean, sd)

    def misfit(self, params: Params) -> Array:
        return self._misfit(params, None)

    def expected_misfit(self, moments: Moments, noise: Params) -> Array:
        return self._misfit(*moments)

    def curvature(self, mean: Params, sd: Params | None, guess: Array) -> Array:
        design, (predictor, _) = self.output.design, self._predictor(mean, None)
        slopes = jax.grad(lambda at: self._likelihood(at, None, mean, None))
        cells = jax.jvp(slopes, (predictor,), (jnp.ones_like(predictor),))[1]
        known: dict[str, Any] = {
            "coef": jnp.abs(design.square_sums(cells, self._lag(mean))) + self.ridge,
            "intercept": jnp.abs(jnp.sum(cells)),
        }
        known |= {n.name: n.information * self.counts.size for n in self.family.nuisance}
        for axis, structure in self.structures.items():
            others = tuple(i for i, name in enumerate(AXES) if name != axis)
            precision = jnp.exp(-mean[f"{axis}_variance"])
            known[f"{axis}_effect"] = jnp.abs(cells.sum(others)) + precision
            known[f"{axis}_variance"] = structure.size / 2
            known[f"{axis}_correlation"] = structure.size / 16
        if "lag_shift" in mean:
            moved = design.dot(mean["coef"], self._lags(mean, None, _LAG_PROBE * np.eye(3, 2)))
            changes = jnp.sum(jnp.abs(cells) * (moved[:2] - moved[2]) ** 2, axis=(1, 2, 3))
            known["lag_shift"], known["lag_width"] = changes / _LAG_PROBE**2
        known |= {name: known[name] + prior[1] ** -2 for name, prior in self.priors.items()}
        return flatten(self.sites, known)

    @property
    def row_weights(self) -> Array:
        return self.weights.ravel()

    def reweight(self, weights: Array) -> Problem:
        return dataclasses.replace(self, weights=weights.reshape(self.weights.shape))

    def prediction_loss(self, params: Params) -> Array:
        return self._likelihood(*self._predictor(params, None), params, None)

    def collapsed(self, params: Params) -> Array:
        variances = [params[f"{axis}_variance"] for axis in self.structures]
        return jnp.any(jnp.array(variances) < _COLLAPSED_LOG_VARIANCE)

    @property
    def predictor(self) -> GravityPredictor:
        return self.output
