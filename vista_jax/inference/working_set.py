"""The working set of a wide problem: its size, its members, and the groups that it holds."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.inference.objective import Misfit
from vista_jax.inference.settings import Settings
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.optim.newton import Variables
from vista_jax.penalty.groups import Groups

# A working set holds the largest support, and this many candidates besides.
_CANDIDATES = 56


def working_size(problem: Problem, settings: Settings) -> int:
    """Returns how many of the screenable coordinates a working set holds."""
    return settings.capacity + _CANDIDATES


def screens(problem: Problem, settings: Settings) -> bool:
    """Whether the problem is solved on a working set."""
    # The widths of a group's members have no closed form, which those left out would need.
    closed_form = problem.sparsity.groups.trivial or not settings.variational
    return closed_form and problem.num_screenable > working_size(problem, settings)


def choose(problem: Problem, settings: Settings, priority: Array) -> tuple[Array, Array]:
    """Returns the columns of highest priority, in order, and the coordinates of their problem."""
    ranks = priority[: problem.num_screenable].astype(jnp.float32)  # Much faster than float64.
    chosen = jnp.sort(jax.lax.top_k(ranks, working_size(problem, settings))[1])
    others = jnp.arange(problem.num_screenable, problem.start.size, dtype=jnp.int32)
    return chosen, jnp.concatenate([chosen, others])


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
