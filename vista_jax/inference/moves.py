"""The extended BIC, and the changes to a support that promise to pay their price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.information import Information
from vista_jax.inference.levels import holding_tau, root_curvature, tau_per_error
from vista_jax.inference.objective import Misfit
from vista_jax.inference.settings import Settings, sample_size
from vista_jax.inference.solver import State, active
from vista_jax.inference.working_set import focused
from vista_jax.models.problem import ROUNDING_POWER, Problem, Sparsity
from vista_jax.models.sites import unflatten

# Below a squared score of 4 the penalty has no nonzero stationary point, so a term cannot be held.
_HOLDABLE = 4.5
# Wald's statistic can overstate what a drop costs, so drops are tried up to this multiple.
_DROP_MARGIN = 1.5
# A new term starts at most this many standard errors out: past the barrier, short of overflow.
_LONGEST_ENTRY = 10.0
# A duplicate is given this share of its curvature as unexplained, which keeps its score near zero.
_DUPLICATE_NOVELTY = 1e-4
_SHORTEST_MOVE = 1e-4
# A support is kept at a tau that exceeds the least that holds its zeros by this factor.
_HOLD_MARGIN = 1.5


class Node(NamedTuple):
    """A solved support, and its extended BIC."""

    state: State
    known: Information
    score: Array


class Move(NamedTuple):
    """A term to drop or to add, or a pair to exchange.

    Attributes:
        members: Its coordinates; none if no move is left to try.
        adds: Whether the support grows.
        promising: Whether the quadratic model says that the extended BIC will fall.
        location: Where to start the solve.
    """

    members: Array
    adds: Array
    promising: Array
    location: Array


def price_factors(sparsity: Sparsity) -> Array:
    """Returns what each price is multiplied by: the square of the factor on the score to enter."""
    # One extreme factor must not move the other prices, so they are relative to the median.
    ranked = jnp.sort(jnp.where(sparsity.penalised, sparsity.factor, jnp.inf))
    return (sparsity.factor / ranked[jnp.sum(sparsity.penalised) // 2]) ** 2


def prices(problem: Problem, settings: Settings) -> Array:
    """Returns each coordinate's price: `log(N)`, and its share of its group's `2*gamma*log(G)`.

    `G` counts the groups.
    """
    sparsity = problem.sparsity
    members = sparsity.groups.size(sparsity.factor)
    groups = jnp.maximum(jnp.sum(sparsity.penalised / members), 1)
    price = jnp.log(sample_size(problem)) + 2 * settings.gamma * jnp.log(groups) / members
    return (price * price_factors(sparsity)).astype(members.dtype)


def total_price(problem: Problem, price: Array, support: Array) -> Array:
    """Returns what a support pays. The prices rise as it nears the sample size."""
    count = sample_size(problem)
    crowding = jnp.where(
        jnp.isnan(problem.num_observations), 1, count / jnp.maximum(count - jnp.sum(support), 1)
    )
    return crowding.astype(price.dtype) * jnp.sum(price * support)


def extended_bic(problem: Problem, price: Array, state: State) -> Array:
    """Returns twice the misfit plus the prices."""
    score = 2 * state.survey.smooth + total_price(problem, price, active(problem.sparsity, state))
    void = problem.interpolates(unflatten(problem.sites, state.point.location))
    return jnp.where(void | ~jnp.isfinite(state.survey.value), jnp.inf, score)


def keeping_tau(sparsity: Sparsity, settings: Settings, state: State, level: Array) -> Array:
    """Returns the tau of a level, or a higher one if the solution's zeros need it to stay zero."""
    form = (settings.variational, settings.hyperprior)
    curvature = jnp.maximum(state.survey.curvature, state.floor)
    ratio = tau_per_error(level.astype(state.tau.dtype), *form)
    holding = holding_tau(sparsity, state.survey.gradient, curvature, *form)
    return jnp.maximum(
        ratio * root_curvature(sparsity, curvature),
        _HOLD_MARGIN * jnp.max(holding * ~active(sparsity, state)),
    )


def scores_if_dropped(sparsity: Sparsity, node: Node) -> Array:
    """Returns minus the gradient that each free group would have, were it alone held at zero."""
    free, root = node.known.free, node.known.root
    location = node.state.point.location
    values, used = node.known.at_free(location), free < location.size
    if sparsity.groups.labels is None:
        pull = values / jnp.where(used, jnp.sum(root**2, axis=1), 1)
    else:
        labels = node.known.at_free(sparsity.groups.labels, padding=-1)
        pull = jnp.linalg.solve(
            (root @ root.T) * (labels == labels[:, None]) + jnp.diag(~used), values
        )
    return jnp.zeros_like(location).at[free].set(pull, mode="drop")


def safe_start(problem: Problem, settings: Settings, node: Node, move: Move) -> Array:
    """Shortens a move until it lowers the misfit, since the quadratic model can be far off."""
    sparsity, point = problem.sparsity, node.state.point
    misfit = Misfit(problem, settings.noise, sparsity.penalised, node.state.wide)
    free = ~sparsity.penalised | active(sparsity, node.state) | move.members
    misfit = focused(misfit, settings, point, free)
    base = jnp.where(move.members, 0, point.location)
    step = jnp.clip(move.location - base, -misfit.reach, misfit.reach)

    def along(length: Array) -> Array:
        return base + length * step

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, ceiling, _ = carry
        value = misfit(point._replace(location=along(length)))
        accepted = (length > 0) & (value <= ceiling)
        shorter = jnp.where(length > 0, length / 3, 1)
        return jnp.where(accepted, length, shorter), jnp.where(length > 0, ceiling, value), accepted

    # A length of zero comes first, to measure the ceiling that a drop must stay under.
    first = (move.adds.astype(base.dtype), node.state.survey.smooth, ~move.members.any())
    length, *_ = jax.lax.while_loop(
        lambda c: ~c[2] & ((c[0] == 0) | (c[0] > _SHORTEST_MOVE)), attempt, first
    )
    return along(length)


def at_fixed_scales(problem: Problem, known: Information) -> Information:
    """Keeps scales and other bounded parameters from responding to a new term.

    The misfit is not convex in a coefficient and the noise scale together, so the score of a term
    that explains half of the residual would be infinite, and could not be ranked.
    """
    fixed = jnp.take(problem.bounded, known.free, mode="clip")
    return known._replace(coupling=jnp.where(fixed[:, None], 0, known.coupling))


def _given_support(node: Node) -> tuple[Array, Array]:
    """Returns each zero's gradient and curvature, with the support free to adjust."""
    known, seen = node.known, node.state.survey
    # Outside the working set nothing is taken as explained, which can only understate a gain.
    explained = jnp.zeros_like(seen.curvature)
    explained = explained.at[known.columns].set(jnp.sum(known.coupling**2, axis=0))
    novelty = seen.curvature - explained
    rounding = jnp.finfo(novelty.dtype).eps ** ROUNDING_POWER * seen.curvature
    novelty = jnp.where(novelty > rounding, novelty, _DUPLICATE_NOVELTY * seen.curvature)
    # The free coordinates' gradients balance the penalty and are not zero, so they count too.
    whitened = known.root.T @ known.at_free(seen.gradient)
    return seen.gradient.at[known.columns].add(-whitened @ known.coupling), novelty


def _score_tests(sparsity: Sparsity, price: Array, node: Node) -> tuple[Array, Array, Array]:
    """Returns each zero's squared score, its group's gain over the price, and where it would enter.

    All are conditional on the support.
    """
    gradient, novelty = _given_support(node)
    squared_score = sparsity.groups.mean(gradient**2 / novelty)
    reach = jnp.minimum(1, _LONGEST_ENTRY / jnp.sqrt(squared_score))
    gain = sparsity.groups.size(price) * (squared_score - price)
    return squared_score, gain, -gradient / novelty * reach


def _adjusted(node: Node, entry: Array, released: Array) -> Array:
    """Returns the locations once the support has responded to an entry, and to a released pull."""
    known = node.known
    released = known.at_free(released)
    response = known.root @ (known.coupling @ entry[known.columns] + known.root.T @ released)
    return (node.state.point.location + entry).at[known.free].add(-response, mode="drop")


def propose(sparsity: Sparsity, price: Array, node: Node, tried: Array) -> Move:
    """Returns the weakest term if it may not pay its price, and else the strongest candidate.

    Both are judged with the rest of the support free to adjust: by Wald's test, and the score test.
    """
    groups = sparsity.groups
    location, support = node.state.point.location, active(sparsity, node.state)
    price = jnp.where(sparsity.penalised, price, 1)

    pull = scores_if_dropped(sparsity, node)
    worth = jnp.where(support & ~tried, groups.mean(pull * location) / price, jnp.inf)
    drops = jnp.min(worth) < _DROP_MARGIN

    squared_score, gain, entry = _score_tests(sparsity, price, node)
    candidate = (
        sparsity.penalised & ~support & ~tried & (squared_score > jnp.minimum(_HOLDABLE, price))
    )
    gain = jnp.where(candidate, gain, -jnp.inf)

    best = jnp.where(drops, jnp.argmin(worth), jnp.argmax(gain))
    members = groups.any(jnp.arange(location.size) == best) & (drops | candidate[best])
    leaving = members & drops
    moved = _adjusted(node, jnp.where(members & ~drops, entry, 0), jnp.where(leaving, pull, 0))
    promising = jnp.where(drops, worth[best] < 1, gain[best] > 0)
    return Move(members, ~drops, promising, jnp.where(leaving, 0, moved))


def exchange(sparsity: Sparsity, price: Array, node: Node, rank: Array) -> Move:
    """Returns the exchange of a term for a zero that has this `rank`, counting the best as zero.

    One that raises the extended BIC by less than a term's price may still pay, through a drop or an
    add that it makes possible. Groups are not exchanged.
    """
    known, location = node.known, node.state.point.location
    single = sparsity.penalised & (sparsity.groups.size(price) == 1)
    support, at_free = active(sparsity, node.state), known.at_free

    # Rows are the terms that may leave, and columns the zeros that may enter.
    leaving, entering = at_free(single & support), (single & ~support)[known.columns]
    unshrunk = at_free(location) - known.root @ (at_free(node.state.survey.gradient) @ known.root)
    variance = jnp.where(leaving, jnp.sum(known.root**2, axis=1), 1)
    overlap = known.root @ known.coupling
    gradient, novelty = (values[known.columns] for values in _given_support(node))
    gradient -= overlap * (unshrunk / variance)[:, None]
    novelty += overlap**2 / variance[:, None]
    squared_score, fee = gradient**2 / novelty, price[known.columns]
    cost = (unshrunk**2 / variance - at_free(price))[:, None] - (squared_score - fee)
    possible = leaving[:, None] & entering & (squared_score > _HOLDABLE) & (cost < fee)

    ranked = jax.lax.fori_loop(
        0,
        rank,
        lambda _, costs: costs.at[jnp.argmin(costs)].set(jnp.inf),
        jnp.where(possible, cost, jnp.inf).ravel(),
    )
    pair = jnp.unravel_index(jnp.argmin(ranked), cost.shape)
    old, new = (
        jnp.arange(location.size) == i for i in (known.free[pair[0]], known.columns[pair[1]])
    )
    value = -gradient[pair] / novelty[pair]
    pull = (at_free(location)[pair[0]] - overlap[pair] * value) / variance[pair[0]]
    moved = jnp.where(old, 0, _adjusted(node, new * value, old * pull))
    return Move((old | new) & (jnp.min(ranked) < jnp.inf), jnp.array(False), cost[pair] < 0, moved)


def strongest(sparsity: Sparsity, price: Array, node: Node, open_: Array, count: Array) -> Move:
    """Adds the best of the `open_` zeros however weak, and the next best up to `count` in all."""
    groups = sparsity.groups
    squared_score, gain, entry = _score_tests(sparsity, price, node)
    candidate = open_ & (squared_score > 0)
    gain = jnp.where(candidate, gain, -jnp.inf)
    rank = jnp.argsort(jnp.argsort(-gain))
    members = candidate & (groups.any(rank == 0) | ~groups.any(rank >= count))
    moved = _adjusted(node, jnp.where(members, entry, 0), jnp.zeros_like(entry))
    return Move(members, jnp.array(True), jnp.max(gain) > 0, moved)
