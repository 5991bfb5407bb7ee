"""The working set of a wide problem: its size, its members, and the groups that it holds."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.objective import Misfit
from vista_jax.inference.settings import Settings
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.optim.newton import Variables
from vista_jax.penalty.groups import Groups

# A working set holds the largest support, and this many columns besides.
_CANDIDATES = 56
# Resting the widths of groups is dear to compile, and repays that only on this many working sets.
_GROUPED_SPAN = 4


def working_size(problem: Problem, settings: Settings) -> int:
    """Returns how many of the screenable coordinates a working set holds."""
    width = problem.column_size
    return width * (-(-settings.capacity // width) + _CANDIDATES)


def screens(problem: Problem, settings: Settings) -> bool:
    """Whether the problem is solved on a working set."""
    size = working_size(problem, settings)
    if problem.sparsity.groups.trivial or not settings.variational:
        return problem.num_screenable > size
    # Under heavy tails many widths must be solved for, and their groups could overflow the set.
    return problem.num_screenable > _GROUPED_SPAN * size and not problem.heavy_tailed


def choose(problem: Problem, settings: Settings, priority: Array) -> tuple[Array, Array]:
    """Returns the columns of highest priority, in order, and the coordinates of their problem."""
    width = problem.column_size
    ranks = priority[: problem.num_screenable].astype(jnp.float32)  # Much faster than float64.
    _, best = jax.lax.top_k(
        ranks.reshape(-1, width).max(1), working_size(problem, settings) // width
    )
    chosen = jnp.sort(best)
    own = (width * chosen[:, None] + jnp.arange(width, dtype=jnp.int32)).ravel()
    others = jnp.arange(problem.num_screenable, problem.start.size, dtype=jnp.int32)
    return chosen, jnp.concatenate([own, others])


def oversized(problem: Problem, settings: Settings, free: Array) -> Array | bool:
    """Flags the zero groups that no working set can hold beside the `free` coordinates."""
    sparsity = problem.sparsity
    if sparsity.groups.trivial:
        return False
    room = working_size(problem, settings) - jnp.sum(free[: problem.num_screenable])
    return ~free & (sparsity.groups.size(sparsity.factor) > room)


def narrowed(sparsity: Sparsity, index: Array) -> tuple[Sparsity, Array | bool]:
    """Returns the sparsity of some coordinates, and flags those whose whole group is among them."""
    factor, unit, labels = sparsity.factor[index], sparsity.unit[index], sparsity.groups.labels
    if labels is None:
        return Sparsity(factor, unit, sparsity.groups), True
    first = jax.ops.segment_min(jnp.arange(index.size), labels[index], labels.size)
    groups = Groups(first[labels[index]])
    whole = groups.size(factor) == sparsity.groups.size(sparsity.factor)[index]
    return Sparsity(factor, unit, groups), whole


def focused(misfit: Misfit, settings: Settings, point: Variables, free: Array) -> Misfit:
    """Returns a misfit that is cheaper where only `free` locations, within the capacity, move."""
    problem = misfit.problem
    if not screens(problem, settings):
        return misfit
    chosen, _ = choose(problem, settings, free)
    part = problem.restrict(chosen, *misfit.moments(point))
    return dataclasses.replace(misfit, problem=problem.focus(chosen, part))
