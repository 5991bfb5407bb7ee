"""Reading the `mask`, `groups` and weights arguments against the parameters that they describe."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.penalty.groups import Groups


def _per_leaf(name: str, prefix: Any, params: Any) -> list[tuple[str, Any, Array]]:
    """Pairs each leaf of `params`, and its path, with the entry of `prefix` that covers it."""
    prefix = prefix(params) if callable(prefix) else prefix
    structure: Any
    entries, structure = jax.tree.flatten(prefix, is_leaf=lambda x: x is None)
    try:
        subtrees = structure.flatten_up_to(params)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a pytree prefix of the parameters, or a function that returns one. "
            f"It has structure {structure}; the parameters have {jax.tree.structure(params)}."
        ) from error
    spread = [e for e, tree in zip(entries, subtrees, strict=True) for _ in jax.tree.leaves(tree)]
    leaves = jax.tree.leaves_with_path(params)
    return [
        (f"params{jax.tree_util.keystr(path)}", entry, leaf)
        for entry, (path, leaf) in zip(spread, leaves, strict=True)
    ]


def _check_shape(name: str, where: str, entry: Any, leaf: Array) -> None:
    shape, wanted = np.shape(entry), np.shape(leaf)
    fits = len(shape) == len(wanted) and all(
        n in (1, m) for n, m in zip(shape, wanted, strict=True)
    )
    if shape and not fits:
        raise ValueError(
            f"`{name}` has shape {shape} at {where}, whose shape is {wanted}. "
            f"Pass one value for the whole leaf, or an array of shape {wanted}."
        )


def leaf_masks(mask: Any, params: Any) -> list[Any]:
    """Returns a boolean, or a boolean array, for each leaf. A mask of None selects everything."""
    masks = []
    for where, entry, leaf in _per_leaf("mask", True if mask is None else mask, params):
        if entry is None or jnp.result_type(entry).kind != "b":
            raise TypeError(
                f"`mask` must hold booleans or boolean arrays; got {entry!r} at {where}."
            )
        _check_shape("mask", where, entry, leaf)
        masks.append(entry)
    return masks


def leaf_values(name: str, values: Any, params: Any) -> list[Array]:
    """Returns an array like each leaf, filled from a pytree prefix of numbers or arrays."""
    filled = []
    for where, entry, leaf in _per_leaf(name, values, params):
        _check_shape(name, where, entry, leaf)
        filled.append(jnp.broadcast_to(jnp.asarray(entry, leaf.dtype), leaf.shape))
    return filled


def _as_groups(where: str, entry: Any, leaf: Array) -> Groups:
    if entry is None:
        return Groups()
    if isinstance(entry, int | np.integer):
        if not -leaf.ndim <= entry < leaf.ndim:
            raise ValueError(
                f"`groups` names axis {entry} of {where}, whose shape is {leaf.shape}."
            )
        return Groups(axis=int(entry))
    if np.ndim(entry) == 0:
        raise TypeError(
            f"`groups` must hold None, a Python integer or an array of labels; got {entry!r} at "
            f"{where}. Under optax.inject_hyperparams, list 'groups' in `static_args`."
        )
    _check_shape("groups", where, entry, leaf)
    if isinstance(entry, jax.core.Tracer):
        labels = jnp.unique(entry, return_inverse=True, size=np.size(entry))[1]
    else:
        labels = jnp.asarray(np.unique(entry, return_inverse=True)[1])
    return Groups(jnp.broadcast_to(labels.reshape(np.shape(entry)), leaf.shape))


def leaf_groups(groups: Any, params: Any) -> list[Groups]:
    """Returns the groups of each leaf, from a prefix of None, axes and arrays of labels."""
    if isinstance(groups, Groups):
        return [groups for _ in jax.tree.leaves(params)]
    return [_as_groups(*item) for item in _per_leaf("groups", groups, params)]
