"""The gravity model as a plain NumPyro model, for simulated tables: a peer and a reference."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import transforms

import vista_jax as vj

ENDS = ("origin", "destination")


def arrays(tables: dict[str, Any], keep: Any = None) -> dict[str, Any]:
    """Returns the model's data from simulated tables, with the covariates in `keep`."""
    sizes = [len(tables["adjacency"][end]) for end in ENDS]
    daily = [
        np.stack(
            [
                x
                for name, x in table.items()
                if name[0] == "x" and (keep is None or f"{end}: {name}" in keep)
            ],
            -1,
        )
        for end, table in zip(ENDS, tables["covariates"], strict=True)
    ]
    return {
        "counts": tables["flows"]["count"].reshape(-1, *sizes),
        "daily": [x.reshape(-1, size, x.shape[-1]) for x, size in zip(daily, sizes, strict=True)],
        "start": tables["periods"]["start"],
        "end": tables["periods"]["end"],
        "graphs": [vj.Graph.from_adjacency(tables["adjacency"][end]) for end in ENDS],
    }


def _logit_normal(name: str, prior: Any) -> Any:
    return numpyro.sample(
        name, dist.TransformedDistribution(dist.Normal(*prior), transforms.SigmoidTransform())
    )


def _effects(axis: str, size: int, prior: Any, priors: dict[str, Any]) -> Any:
    """Draws effects from their prior, conditioned on summing to zero."""
    variance = numpyro.sample(f"{axis}_variance", dist.LogNormal(*priors[f"{axis}_variance"]))
    correlation = _logit_normal(f"{axis}_correlation", priors[f"{axis}_correlation"])
    density = prior(jnp.sqrt(variance), correlation)
    flat = dist.ImproperUniform(dist.constraints.zero_sum(1), (), (size,))
    effects = numpyro.sample(f"{axis}_effect", flat)
    of_sum = dist.Normal(0, jnp.sqrt(variance * density.structure.variance_of_sum(correlation)))
    numpyro.factor(f"{axis}_prior", density.log_prob(effects) - of_sum.log_prob(0.0))
    return effects


def model(data: dict[str, Any], priors: dict[str, Any], max_shift: int = 30) -> None:
    """`priors` are those of the problem that `vj.gravity` builds from the same tables."""
    counts, (origins, destinations) = data["counts"], data["daily"]
    split = origins.shape[-1]
    coef = numpyro.sample("coef", dist.Normal(0, 100).expand([split + destinations.shape[-1]]))
    shift = max_shift * (2 * _logit_normal("shift_share", priors["lag_shift"]) - 1)
    width = numpyro.sample("lag_width", dist.LogNormal(*priors["lag_width"]))
    lag = (data["start"], data["end"], numpyro.deterministic("lag_shift", shift), width)
    rate = numpyro.sample("intercept", dist.Normal(0, 100))
    rate += vj.lag_filter(origins @ coef[:split], *lag)[:, :, None]
    rate += vj.lag_filter(destinations @ coef[split:], *lag)[:, None, :]
    periods = len(counts)
    rate += _effects("period", periods, lambda *a: vj.AR1(*a, periods), priors)[:, None, None]
    for axis, graph, other in zip(ENDS, data["graphs"], (1, 0), strict=True):
        effects = _effects(axis, graph.size, lambda *a, g=graph: vj.CAR(*a, g), priors)
        rate += jnp.expand_dims(effects, other)
    dispersion = numpyro.sample("dispersion", dist.LogNormal(*priors["dispersion"]))
    failures = (data["end"] - data["start"] + 1)[:, None, None] / dispersion
    flows = dist.NegativeBinomialLogits(failures, rate + jnp.log(dispersion))
    gate = _logit_normal("zero_prob", priors["zero_prob"])
    numpyro.sample("count", dist.ZeroInflatedDistribution(flows, gate=gate), obs=counts)
