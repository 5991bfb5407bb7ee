"""What the penalty's curvature adds to the covariance of an estimate."""

import jax.numpy as jnp
from jax import Array

from vista_jax.inference.information import Information
from vista_jax.inference.settings import Settings
from vista_jax.inference.solver import State, active
from vista_jax.models.problem import Sparsity
from vista_jax.penalty.profile import lam_sensitivity


def widened_root(sparsity: Sparsity, settings: Settings, state: State, known: Information) -> Array:
    """Returns a root of the covariance, with the profiled penalty's concavity in the Hessian.

    A term is shrunk less as it grows, so it responds to the data more than the misfit alone says.
    The exact response is infinite where a term is about to jump to zero, as on any path, so this is
    its first order. A group is concave along its own direction, and is left as it is across that.
    """
    groups, lam, root = sparsity.groups, state.survey.lam, known.root
    slope = sparsity.strength(state.tau) * lam
    root_bend = slope * jnp.sqrt(jnp.abs(lam_sensitivity(lam, settings.hyperprior)))
    # Only the support's rows are taken, since random effects may outnumber them by thousands.
    in_support = known.at_free(active(sparsity, state))
    slots = jnp.flatnonzero(in_support, size=settings.capacity, fill_value=known.free.size)

    def at_support(values: Array, padding: int = 0) -> Array:
        return known.at_free(values, padding).at[slots].get(mode="fill", fill_value=padding)

    rows = root.at[slots].get(mode="fill", fill_value=0)
    rows *= at_support(root_bend * groups.direction(state.point.location))[:, None]
    members = jnp.ones((), root.dtype)
    if groups.labels is not None:
        labels = at_support(groups.labels, padding=-1)
        same = (labels == labels[:, None]).astype(root.dtype)
        members = jnp.sum(same, axis=1, keepdims=True)
        rows = same @ rows / jnp.sqrt(members)
    # At a minimum no row is longer than one. A solve that failed may be anywhere.
    rows /= jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), 1)
    return root + (root @ rows.T) @ (rows / members) / 2
