"""The proximal step: the last link of every chain, and the keeper of the penalty weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vista_jax.optim.masks import leaf_groups, leaf_masks, leaf_values
from vista_jax.optim.proposal import Proposal, at_step, require, scalar_like, widen
from vista_jax.penalty.groups import Groups
from vista_jax.penalty.weights import LearnedWeights, Penalty


class Audit(NamedTuple):
    """What `trust_region` needs to judge a step. It is measured only under `trust_region`.

    Attributes:
        penalty: The penalty before the step.
        penalty_change: Its change over the step.
        proximity: The quadratic term of the model, `sum(update**2 / (2 * step_size))`.
        stationarity: The distance from stationarity before the step.
    """

    penalty: Array
    penalty_change: Array
    proximity: Array
    stationarity: Array


class ProximalState(NamedTuple):
    """The step count, the penalty weights (zero where unpenalised), and the last audit."""

    count: Array  # type: ignore[assignment]
    lam: Any
    audit: Audit


class _Leaf(NamedTuple):
    """One array of parameters, with the penalty that applies to it."""

    x: Array
    lam: Array
    mask: Any
    groups: Groups
    penalty: Penalty
    tau: Array
    margin: Array

    def select(self, penalised: Array, other: Any) -> Array:
        return jnp.where(self.mask, penalised, other)

    def step(self, move: Array, step_size: Array) -> tuple[Array, Array, Array]:
        """Returns the update, the new weights, and the step sizes that were used."""
        if self.mask is False:
            return move, self.lam, step_size
        if not self.groups.trivial:
            # The group operator has a closed form only when the members share a step size.
            shared = self.select(1 / self.groups.mean(1 / step_size), step_size)
            move, step_size = move * shared / jnp.where(step_size > 0, step_size, 1), shared
        target = self.select(self.x + move, 0)
        size, lam = self.penalty.prox(
            self.groups.rms(target), self.select(self.lam, 1), step_size, self.tau, self.margin
        )
        update = self.select(size * self.groups.direction(target) - self.x, move)
        return update, self.select(lam, 0), step_size

    def value(self, x: Array, lam: Array) -> Array:
        size = self.groups.rms(self.select(x, 0)) + self.margin
        return self.select(self.penalty.value(size, self.select(lam, 1), self.tau), 0)

    def stationarity(self, gradient: Array, step_size: Array) -> Array:
        x, slope = self.select(self.x, 0), self.tau * self.lam
        size = self.groups.rms(x)
        at_zero = jnp.maximum(self.groups.rms(self.select(gradient, 0)) - slope, 0)
        in_x = jnp.where(size > 0, gradient + slope * self.groups.direction(x), at_zero)
        in_lam = self.penalty.residual(size + self.margin, self.select(self.lam, 1), self.tau)
        scaled = jnp.abs(self.select(in_x, gradient)) * jnp.sqrt(step_size)
        return jnp.max(jnp.maximum(scaled, self.select(in_lam, 0)), initial=0)


def _audit(leaves: list[_Leaf], steps: list[tuple], grad: Any, radius: Array) -> Audit:
    parts = []
    for leaf, (update, lam, step_size), gradient in zip(
        leaves, steps, jax.tree.leaves(widen(grad)), strict=True
    ):
        before = leaf.value(leaf.x, leaf.lam)
        change = leaf.value(leaf.x + update, lam) - before
        # Without the radius, a trust region that had collapsed would look like convergence.
        distance = leaf.stationarity(gradient, step_size / radius)
        proximity = jnp.sum(update**2 / (2 * step_size))
        parts.append(jnp.stack([jnp.sum(jnp.abs(before)), jnp.sum(change), proximity, distance]))
    table = jnp.stack(parts)
    return Audit(*table[:, :3].sum(axis=0), table[:, 3].max())  # type: ignore[call-arg]


def proximal_step(
    tau: optax.ScalarOrSchedule,
    mask: Any = None,
    *,
    penalty: Penalty | None = None,
    groups: Any = None,
    num_examples: Any = 1,
) -> optax.GradientTransformationExtraArgs:
    """Applies the penalty's proximal operator, and turns the proposal into ordinary updates.

    This link comes last: any later scaling would destroy the exact zeros.

    Args:
        tau: Strength of the penalty: a number that is not negative, or a schedule.
        mask: What to penalise: a pytree prefix of booleans or boolean arrays, or a function of the
            parameters that returns one. None penalises everything.
        penalty: `LearnedWeights()`, which is the default, `FixedWeights()` or another `Penalty`.
        groups: Coefficients that share a weight: a pytree prefix, or a function that returns one.
            Each entry is None, the axis that indexes a leaf's groups, or an array of labels.
        num_examples: If the loss is a mean, the size of the data set. The penalty is divided by it,
            so that `tau` means what it does for the summed loss.
    """
    chosen = LearnedWeights() if penalty is None else penalty
    if isinstance(tau, int | float | np.number) and not 0 <= tau < np.inf:
        raise ValueError(f"tau must be finite and not negative; got {tau}.")
    if isinstance(num_examples, int | float) and not num_examples > 0:
        raise ValueError(f"num_examples must be positive; got {num_examples}.")

    def init(params: Any) -> ProximalState:
        params = widen(params)
        first = leaf_values("weights", chosen.initial, params)
        described = zip(leaf_masks(mask, params), leaf_groups(groups, params), first, strict=True)
        lam = [jnp.where(selected, group.mean(value), 0) for selected, group, value in described]
        audit = Audit(*(scalar_like(params, value) for value in (0, 0, 0, jnp.inf)))
        weights = jax.tree.unflatten(jax.tree.structure(params), lam)
        return ProximalState(jnp.zeros((), jnp.int32), weights, audit)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        grad: Any = None,
        trust_radius: Any = None,
        margin: Any = 0.0,
        **_: Any,
    ) -> tuple[Any, ProximalState]:
        require("proximal_step", params=params)
        proposal, wide = Proposal.of(updates), widen(params)
        structure: Any
        arrays, structure = jax.tree.flatten(wide)
        strength = at_step(tau, state.count)
        described = (jax.tree.leaves(state.lam), leaf_masks(mask, wide), leaf_groups(groups, wide))
        leaves = [
            _Leaf(
                x,
                lam,
                selected,
                group,
                chosen,
                *(jnp.asarray(v, x.dtype) for v in (strength, margin)),
            )
            for x, lam, selected, group in zip(arrays, *described, strict=True)
        ]
        steps = [
            leaf.step(move.astype(leaf.x.dtype), (step_size / num_examples).astype(leaf.x.dtype))
            for leaf, move, step_size in zip(
                leaves, *map(structure.flatten_up_to, proposal), strict=True
            )
        ]
        audit = state.audit
        if trust_radius is not None:
            summed = _audit(leaves, steps, optax.tree.scale(num_examples, grad), trust_radius)
            mean = Audit(*(part / num_examples for part in summed[:3]), summed.stationarity)  # type: ignore[call-arg]
            audit = optax.tree.cast_like(mean, audit)
        new_updates, lam = (structure.unflatten(step[i] for step in steps) for i in range(2))
        state = ProximalState(optax.safe_increment(state.count), lam, audit)
        return jax.tree.map(lambda u, p: u.astype(jnp.result_type(p)), new_updates, params), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def proximal_state(state: Any) -> ProximalState:
    """Finds the proximal step's state inside any optimiser state."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ProximalState))
    found = [node for node in nodes if isinstance(node, ProximalState)]
    if len(found) != 1:
        raise ValueError(
            f"Expected the state of a chain with one `proximal_step`; this one has {len(found)}."
        )
    return found[0]


def penalty_weights(state: Any) -> Any:
    """Returns lambda from an optimiser's state, however deeply it is wrapped.

    The result is a pytree like the parameters. It is zero where they are not penalised, and the
    members of a group all hold the group's weight.
    """
    return proximal_state(state).lam


def stationarity(state: Any) -> Array:
    """Returns the distance from stationarity at which `vista` took its last accepted step.

    This is the largest of the coefficients' subgradient residuals, each over the root of its
    curvature, and of the weights' residuals in `log(lam)`. For a negative log-likelihood it counts
    standard errors. It is infinite before the first step, and outside `trust_region`.
    """
    return proximal_state(state).audit.stationarity
