"""Spreading the rows of a data set over devices and processes."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
lazy from jax.experimental.multihost_utils import process_allgather

from vista_jax.models.checks import as_numbers, as_vector, require_finite


def shard_rows(*arrays: Any, weights: Any = None) -> tuple[Array, ...]:
    """Splits the rows of each array over all the devices, and returns their weights last.

    Rows must divide evenly, so some are repeated with a weight of zero. Under `jax.distributed`,
    each process passes its own rows. Build the problem inside `jit`, so that they stay in place:

        X, y, w = vj.shard_rows(X, y)
        fit = jax.jit(lambda X, y, w: vj.fit(vj.glm(X, y, weights=w)))(X, y, w)

    Args:
        *arrays: Numeric arrays with the same number of rows.
        weights: Their frequency weights. None means ones.
    """
    parts = [np.asarray(as_numbers(f"array {i}", array)) for i, array in enumerate(arrays)]
    lengths = {part.shape[:1] for part in parts}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"The arrays must have rows, and the same number; got {sorted(lengths)}.")
    for position, part in enumerate(parts):
        require_finite(f"array {position}", part)
    rows, devices = len(parts[0]), jax.local_device_count()
    weights = np.ones(rows) if weights is None else as_vector("weights", weights, rows)
    most = int(np.max(process_allgather(np.array(rows))))
    index = np.arange(-(-most // devices) * devices)
    padded = [part[index % rows] for part in parts] + [weights[index % rows] * (index < rows)]
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    return tuple(jax.make_array_from_process_local_data(sharding, part) for part in padded)
