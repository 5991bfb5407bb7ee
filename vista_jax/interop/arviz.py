"""Export to ArviZ."""

from typing import Any

import numpy as np
from jax import Array

from vista_jax.inference.results import Fit
from vista_jax.interop.extras import needs_extra


def to_arviz(fit: Fit, key: Array, *, num_samples: int = 1000, chains: int = 4) -> Any:
    """Returns an `xarray.DataTree` whose posterior holds draws from `fit.sample`.

    Dimensions and coordinates come from the column names and the plates. The draws are
    independent, so R-hat and the effective sample size say nothing about the fit: its `converged`
    and `message`, which are among the attributes, do.

    Args:
        fit: One fit. For a path, pass one of its points.
        key: A random key.
        num_samples: The draws in each chain.
        chains: The number of chains to arrange them in.
    """
    with needs_extra("vj.to_arviz", "arviz"):
        from arviz_base import from_dict
    if not isinstance(fit, Fit) or np.ndim(fit.tau):
        raise TypeError(f"to_arviz takes one Fit, such as path[i]; got {fit!r}.")
    draws = {
        name: np.asarray(value).reshape(chains, num_samples, *value.shape[1:])
        for name, value in fit.sample(key, chains * num_samples).items()
    }
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Any]] = {}
    for site in fit.readout.sites:
        # A dimension cannot share its name with a variable.
        dims[site.name] = [
            f"{site.name}_dim_{axis}" if dim is None or dim in (*draws, "chain", "draw") else dim
            for axis, dim in enumerate(site.dims)
        ]
        labelled = zip(dims[site.name], site.labels, strict=False)
        coords |= {dim: list(labels) for dim, labels in labelled if labels is not None}
    tree = from_dict({"posterior": draws}, dims=dims, coords=coords)
    tree["posterior"].attrs.update(
        inference_library="vista_jax",
        method=fit.method,
        tau=float(fit.tau),
        converged=int(fit.converged),
        message=fit.message,
    )
    return tree
