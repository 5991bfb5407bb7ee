"""Problems from a plain loss function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vista_jax.models.arguments import Call, off_zero
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.models.sites import Params, Readout, Site, flatten, pytree, static
from vista_jax.optim.masks import leaf_masks
from vista_jax.penalty.groups import Groups


@pytree
class LossProblem(Problem):
    """A negative log-likelihood, with flat priors on whatever is not penalised."""

    readout: Readout
    sparsity: Sparsity
    start: Array
    num_observations: Array
    loss: Call
    structure: Any = static()

    @jax.jit
    def misfit(self, params: Params) -> Array:
        value = self.loss(self.structure.unflatten(off_zero(params[s.name]) for s in self.sites))
        return jnp.asarray(value, self.start.dtype)


def from_loss(
    loss: Callable[..., Array],
    params: Mapping[str, Any],
    *args: Any,
    mask: Any = None,
    num_observations: float | None = None,
) -> Problem:
    """Makes a problem from any differentiable negative log-likelihood.

    Args:
        loss: `loss(params, *args)`, summed over the observations and not averaged.
        params: A dict of starting values. Penalised entries start at zero whatever it holds.
            Results name the entries of a nested dict by their paths, as in "layer/kernel".
        *args: The data.
        mask: What to penalise, as in `vista`. None penalises everything.
        num_observations: The sample size, which sets the price of a term in automatic selection.
            By default it is the longest leading axis among `args`.
    """
    if not isinstance(params, Mapping) or not params:
        raise TypeError(f"params must be a dict of arrays, with at least one; got {params!r}.")
    params = jax.tree.map(
        lambda x: jnp.asarray(x, float), dict(params), is_leaf=lambda x: not isinstance(x, Mapping)
    )
    call = Call.bind(loss, *args)
    shape = jax.eval_shape(lambda bound, at: jnp.asarray(bound(at)), call, params).shape
    if shape != ():
        raise ValueError(f"loss must return a scalar, but its shape is {shape}. Sum it.")
    leaves, structure = jax.tree.flatten_with_path(params)
    masks = leaf_masks(mask, params)
    sites = tuple(
        Site(
            jax.tree_util.keystr(path, simple=True, separator="/"),
            leaf.shape,
            sparse=selected is not False,
        )
        for (path, leaf), selected in zip(leaves, masks, strict=True)
    )
    if not any(site.sparse for site in sites):
        raise ValueError("mask selects nothing. Mark at least one parameter True.")
    start = flatten(sites, {s.name: leaf for s, (_, leaf) in zip(sites, leaves, strict=True)})
    factor = flatten(sites, {s.name: m for s, m in zip(sites, masks, strict=True)}).astype(
        start.dtype
    )
    if num_observations is None:
        num_observations = max(
            (len(a) for a in call.arrays if a is not None and a.ndim), default=jnp.nan
        )
    return LossProblem(
        Readout.identity(sites, start.dtype),
        Sparsity(factor, jnp.ones_like(factor), Groups()),
        start,
        jnp.asarray(num_observations, start.dtype),
        call,
        structure,
    )
