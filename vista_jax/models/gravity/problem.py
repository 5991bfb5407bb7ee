"""The gravity model as a problem: its likelihood on the grid, and its priors."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.families import FAMILIES, Family, normal_rule
from vista_jax.models.gravity.cells import AXES
from vista_jax.models.gravity.design import Design
from vista_jax.models.gravity.marginals import MAX_EFFECTS, Scalar, effect_marginals
from vista_jax.models.gravity.prediction import GravityPredictor, on_grid
from vista_jax.models.gravity.priors import Chain, Graph, cross_entropy
from vista_jax.models.problem import Marginal, Moments, Problem, Sparsity
from vista_jax.models.sites import Params, Readout, flatten, pytree
from vista_jax.penalty.divergence import normal_cross_entropy

# Four nodes for a cell's predictor and up to two other parameters: the corners of a tetrahedron.
# The rule is exact to degree three but for the product of all three, whose sign alternates by cell.
# These are the parameters' nodes; the predictor's are (1, 1, -1, -1).
_CELL_NODES = np.array([[1, -1, 1, -1], [1, -1, -1, 1]])
_CORRELATION_NODES = 7
# The mean of a set of effects appears nowhere else, so any precision holds it at zero.
_PIN = 10.0
_LAG_SITES = ("lag_shift", "lag_width")
_COLLAPSED_LOG_VARIANCE = -12.0


@pytree
class Gravity(Problem):
    """Counts on a grid of periods, origins and destinations.

    Attributes:
        output: The covariates, and what else is needed to predict.
        weights: For each cell, 1 if it is observed and else 0.
        positive: The positions of the cells whose count is not zero.
        counts: Their counts. Zeros pad both arrays, so that similar tables share a program.
        constants: What the misfit lacks of each one's negative log-probability.
        offset: The part of the predictor that is fixed.
        ridge: The prior precision of each coefficient: zero where the sparse prior applies.
        slopes: The covariates' derivatives in the shift and width, at the scanned lag. They carry
            the lag's variance into the predictor's.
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
    slopes: tuple[Design, ...]
    structures: dict[str, Graph | Chain]
    priors: Params
    self_contained = True
    # The library's sums over the grid are no faster, and add gigabytes along a path.
    cpu_library = "nothing"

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

    @property
    def hessian_batch(self) -> int:
        return (
            1  # Products over the grid are limited by memory traffic, which a batch only adds to.
        )

    def _covariates(self, mean: Params) -> Design:
        if not self.slopes:
            return self.output.design
        shift = self.readout.upper["lag_shift"] * jnp.tanh(mean["lag_shift"] / 2)
        return self.output.design.at(jnp.stack([shift, jnp.exp(mean["lag_width"])]))

    def _lag_slopes(self, mean: Params) -> Params:
        """Returns the predictor's derivatives in the lag's two coordinates, where they start."""
        if not self.slopes:
            return {}
        shift, log_width = (self.priors[name][0] for name in _LAG_SITES)
        days = (self.readout.upper["lag_shift"] / (1 + jnp.cosh(shift)), jnp.exp(log_width))
        parts = zip(_LAG_SITES, self.slopes, days, strict=True)
        return {name: slope.dot(mean["coef"] * unit) for name, slope, unit in parts}

    def _predictor(self, mean: Params, covariates: Design) -> Array:
        centred = {name: x - jnp.mean(x) for name, x in mean.items() if name.endswith("_effect")}
        predictor = self.offset + mean["intercept"] + covariates.dot(mean["coef"])
        return jnp.where(self.weights > 0, predictor + on_grid(centred), 0)

    def _nodes(self, mean: Params, sd: Params | None) -> tuple[Array, Params]:
        """Returns the predictor and the family's parameters, along a first axis of nodes."""
        covariates = self._covariates(mean)
        predictor, names = self._predictor(mean, covariates), [n.name for n in self.family.nuisance]
        if sd is None:
            return predictor[None], {name: mean[name].reshape(1, 1, 1, 1) for name in names}
        squares = jax.tree.map(jnp.square, sd)
        variance = squares["intercept"] + on_grid(squares) + covariates.square_dot(squares["coef"])
        variance += sum(squares[name] * slope**2 for name, slope in self._lag_slopes(mean).items())
        parity = sum(jnp.indices(self.weights.shape, sparse=True)) % 2
        spread = jnp.sqrt(variance) * jnp.where(parity, -1, 1) * (self.weights > 0)
        others = _CELL_NODES.astype(predictor.dtype)[..., None, None, None]
        free = {name: mean[name] + sd[name] * z for name, z in zip(names, others, strict=False)}
        # A broadcast would differentiate to a sum over the first axis, which is slow on a CPU.
        return jnp.stack([predictor + spread] * 2 + [predictor - spread] * 2), free

    def _zero_loss(self, predictor: Array, free: Params) -> Array:
        """Returns the loss of a zero, which needs no gamma function."""
        loss = jnp.exp(predictor)
        if "dispersion" in free:
            failures = self.output.lengths * jnp.exp(-free["dispersion"])
            loss = failures * jnp.log1p(loss / failures)
        if "zero_prob" in free:
            loss = -jnp.log1p(jax.nn.sigmoid(-free["zero_prob"]) * jnp.expm1(-loss))
        return loss

    def _likelihood(self, predictor: Array, free: Params) -> Array:
        """Averages over the nodes. Only the few counts that are not zero take the full formula."""

        def at_counts(values: Array) -> Array:
            spread = jnp.broadcast_to(values, (len(values), *self.weights.shape))
            return spread.reshape(len(values), -1)[:, self.positive]

        zeros = self.weights.ravel().at[self.positive].set(0).reshape(self.weights.shape)
        # A huge count's chance of being zero underflows, so it must not be evaluated.
        of_zeros = jnp.sum(zeros * self._zero_loss(jnp.where(zeros > 0, predictor, 0), free))
        scalars = {name: value.reshape(-1, 1) for name, value in free.items()}
        if "dispersion" in free:
            scalars["dispersion"] -= jnp.log(at_counts(self.output.lengths[None]))
        losses = self.family.loss(at_counts(predictor), self.counts, scalars) + self.constants
        weights = at_counts(self.weights[None]) * (self.counts > 0)
        return (of_zeros + jnp.sum(weights * losses)) / len(predictor)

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
        return self._likelihood(*self._nodes(mean, sd)) + self._prior(mean, sd)

    def misfit(self, params: Params) -> Array:
        return self._misfit(params, None)

    def expected_misfit(self, moments: Moments, noise: Params) -> Array:
        # Among mostly zeros, the width of zero_prob's factor grows like 1 / zero_prob.
        # Its entropy would drag the estimate towards zero, so that gain is cancelled.
        logit = moments.mean.get("zero_prob")
        return self._misfit(*moments) - (0 if logit is None else jax.nn.log_sigmoid(logit))

    def curvature(self, mean: Params, sd: Params | None, guess: Array) -> Array:
        covariates, free = self._covariates(mean), self._nodes(mean, None)[1]
        predictor = self._predictor(mean, covariates)
        slopes = jax.grad(lambda at: self._likelihood(at[None], free))
        cells = jax.jvp(slopes, (predictor,), (jnp.ones_like(predictor),))[1]
        known: dict[str, Any] = {
            "coef": jnp.abs(covariates.square_sums(cells)) + self.ridge,
            "intercept": jnp.abs(jnp.sum(cells)),
        }
        known |= {n.name: n.information * jnp.sum(self.counts > 0) for n in self.family.nuisance}
        for axis, structure in self.structures.items():
            others = tuple(i for i, name in enumerate(AXES) if name != axis)
            precision = jnp.exp(-mean[f"{axis}_variance"])
            known[f"{axis}_effect"] = jnp.abs(cells.sum(others)) + precision
            known[f"{axis}_variance"] = structure.size / 2
            known[f"{axis}_correlation"] = structure.size / 16
        for name, slope in self._lag_slopes(mean).items():
            known[name] = jnp.abs(jnp.sum(cells * slope**2))
        known |= {name: known[name] + prior[1] ** -2 for name, prior in self.priors.items()}
        return flatten(self.sites, known)

    def _axis_marginals(self, axis: str, moments: Moments, root: Params) -> dict[str, Marginal]:
        (mean, sd), effects = moments, f"{axis}_effect"
        names = [name for name in (f"{axis}_variance", f"{axis}_correlation") if name in mean]
        scalars = [Scalar(mean[name], root[name], self.priors[name]) for name in names]
        precision = jax.hessian(lambda x: self._effects_prior(axis, mean | {effects: x}, sd))
        found = effect_marginals(
            self.structures[axis], mean[effects], root[effects], precision(mean[effects]), scalars
        )
        return dict(zip(names, found, strict=True))

    def marginals(self, moments: Moments, root: Params) -> dict[str, Marginal]:
        return {
            name: marginal
            for axis, structure in self.structures.items()
            if structure.size <= MAX_EFFECTS
            for name, marginal in self._axis_marginals(axis, moments, root).items()
        }

    @property
    def row_weights(self) -> Array:
        return self.weights.ravel()

    def reweight(self, weights: Array) -> Problem:
        return dataclasses.replace(self, weights=weights.reshape(self.weights.shape))

    def prediction_loss(self, params: Params) -> Array:
        return self._likelihood(*self._nodes(params, None))

    def collapsed(self, params: Params) -> Array:
        variances = [params[f"{axis}_variance"] for axis in self.structures]
        return jnp.any(jnp.array(variances) < _COLLAPSED_LOG_VARIANCE)

    @property
    def predictor(self) -> GravityPredictor:
        return self.output
