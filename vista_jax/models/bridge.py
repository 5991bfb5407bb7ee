"""Problems from NumPyro models."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.discrete import ZeroInflatedProbs

from vista_jax.models.arguments import Call, off_zero
from vista_jax.models.checks import is_concrete
from vista_jax.models.count_densities import without_cancellation
from vista_jax.models.problem import MAX_CLASS_LOSS, Moments, Problem, Sparsity
from vista_jax.models.sites import (
    STRUCTURED,
    Params,
    Readout,
    Site,
    flatten,
    pytree,
    static,
    unflatten,
)
from vista_jax.penalty.groups import Groups

# A positive site this far below its starting value, on the log scale, is taken to be zero.
_COLLAPSE = -12.0
_CLASSES = (
    dist.BernoulliLogits,
    dist.BernoulliProbs,
    dist.CategoricalLogits,
    dist.CategoricalProbs,
)


def _trace(model: Call, choose: Callable[[dict], Array]) -> dict[str, dict]:
    """Runs the model with each latent site at `choose(site)` on the unconstrained scale."""

    def value(site: dict) -> Array | None:
        name = site["name"]
        if site["type"] == "param":
            raise ValueError(
                f"Site {name!r} is a numpyro.param. Give it a prior with numpyro.sample."
            )
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"Plate {name!r} subsamples. A fit needs all the rows: drop `subsample_size`."
            )
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"Site {name!r} is a discrete latent variable. It must be marginalised out of the "
                "model (see numpyro.distributions.MixtureSameFamily), or be given `obs=`."
            )
        site["unconstrained"] = choose(site)
        return biject_to(site["fn"].support)(site["unconstrained"])

    with numpyro.validation_enabled(False):
        trace = handlers.trace(
            handlers.substitute(lambda: model(), substitute_fn=value)
        ).get_trace()
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _unwrap(distribution: dist.Distribution) -> dist.Distribution:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def _prior_precision(site: dict) -> Array | None:
    """Returns the diagonal precision of a prior that is normal on the unconstrained scale."""
    prior = _unwrap(site["fn"])
    if type(prior) in (dist.Normal, dist.LogNormal):
        return 1 / prior.scale**2
    if type(prior) is dist.MultivariateNormal:
        return jnp.diagonal(prior.precision_matrix, axis1=-2, axis2=-1)
    return getattr(prior, "precision_diagonal", None)


def _scaled(site: dict, log_prob: Array) -> Array:
    return log_prob if site["scale"] is None else site["scale"] * log_prob


def _log_density(site: dict) -> Array:
    return without_cancellation(site["fn"]).log_prob(site["value"])


def _family(site: dict) -> dist.Distribution:
    """Returns an observed site's distribution, without any mask or excess zeros."""
    base = _unwrap(site["fn"])
    while isinstance(base, dist.MaskedDistribution | ZeroInflatedProbs):
        base = _unwrap(base.base_dist)
    return base


def _is_class(site: dict) -> bool:
    return isinstance(_family(site), _CLASSES)


def _counts(site: dict) -> Array:
    """Returns the sum of what each term of an observed site's log-density counts, if unmasked."""
    totals = jnp.sum(site["value"], axis=tuple(range(-site["fn"].event_dim, 0)), dtype=float)
    return jnp.where((_log_density(site) != 0) & (totals > 0), totals, 0)


def _floored_log_density(site: dict) -> Array:
    """Returns the log-density, with a floor if the site observes classes."""
    if not _is_class(site):
        return _log_density(site)
    return jnp.maximum(_log_density(site), -MAX_CLASS_LOSS * math.prod(site["fn"].event_shape))


def _log_prior(site: dict, unconstrained: Array) -> Array:
    """Returns a latent site's log-density on the unconstrained scale."""
    transform = biject_to(site["fn"].support)
    value = transform(unconstrained)
    jacobian = transform.log_abs_det_jacobian(unconstrained, value)
    return jnp.sum(_scaled(site, site["fn"].log_prob(value))) + jnp.sum(jacobian)


@pytree
class NumPyroProblem(Problem):
    """A NumPyro model, less the priors of its sparse sites."""

    readout: Readout
    sparsity: Sparsity
    start: Array
    num_observations: Array
    model: Call
    weights: Array | None
    row_sites: tuple[str, ...] = static()
    classifies: bool = static(default=False)

    def _run(self, params: Params) -> dict[str, dict]:
        return _trace(self.model, lambda site: off_zero(params[site["name"]]))

    def _log_likelihood(
        self, trace: dict[str, dict], log_density: Callable[[dict], Array]
    ) -> Array:
        total = jnp.zeros((), self.start.dtype)
        for name, site in trace.items():
            if site["is_observed"]:
                terms = _scaled(site, log_density(site))
                if self.weights is not None and name in self.row_sites:
                    terms = terms.reshape(len(self.weights), -1).sum(axis=1)
                    terms = jnp.where(self.weights > 0, self.weights * terms, 0)
                total += jnp.sum(terms).astype(total.dtype)
        return total

    @jax.jit
    def _misfit(self, params: Params, moments: Moments | None) -> Array:
        with numpyro.validation_enabled(False):
            trace = self._run(params)
            total = self._log_likelihood(trace, _log_density)
            for name in (site.name for site in self.sites if not site.sparse):
                site = trace[name]
                precision = None if moments is None else _prior_precision(site)
                if moments is None or precision is None:
                    total += _log_prior(site, params[name])
                else:
                    # Given its parents, a normal prior's cross-entropy has a closed form.
                    spread = jnp.sum(_scaled(site, precision * moments.sd[name] ** 2)) / 2
                    total += _log_prior(site, moments.mean[name]) - spread
        return -total.astype(self.start.dtype)

    def misfit(self, params: Params) -> Array:
        return self._misfit(params, None)

    def expected_misfit(self, moments: Moments, noise: Params) -> Array:
        draws = jax.tree.map(lambda mean, sd, z: mean + sd * z, *moments, noise)
        return jnp.mean(jax.vmap(lambda draw: self._misfit(draw, moments))(draws))

    def constrain(self, params: Params) -> Params:
        """Maps every site to its support, which may depend on other sites."""
        trace = _trace(self.model, lambda site: params[site["name"]])
        return {site.name: trace[site.name]["value"] for site in self.sites}

    @property
    def noise_sites(self) -> tuple[str, ...]:
        return tuple(site.name for site in self.sites if site.bounded_below and not site.shape)

    @property
    def row_weights(self) -> Array:
        return super().row_weights if self.weights is None else self.weights

    def reweight(self, weights: Array) -> Problem:
        share = jnp.sum(weights) / jnp.sum(self.row_weights)
        return dataclasses.replace(
            self, weights=weights, num_observations=self.num_observations * share
        )

    @property
    def poisson_counts(self) -> Array | None:
        if self.weights is None:
            return None
        with numpyro.validation_enabled(False):
            trace = self._run(unflatten(self.sites, self.start))
            counts = [
                _counts(trace[name]).reshape(len(self.weights), -1)
                for name in self.row_sites
                if isinstance(_family(trace[name]), dist.Poisson)
            ]
        return jnp.hstack(counts).sum(axis=1).astype(self.start.dtype) if counts else None

    def prediction_loss(self, params: Params) -> Array:
        return -self._log_likelihood(self._run(params), _floored_log_density)

    def collapsed(self, params: Params) -> Array:
        fall = flatten(self.sites, params) - self.start
        return jnp.any(self.bounded & (fall < _COLLAPSE))


def _base_support(site: dict) -> Any:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _bounds(site: dict) -> dict[str, Any]:
    support = _base_support(site)
    return {
        end: getattr(support, f"{end}_bound")
        for end in ("lower", "upper")
        if hasattr(support, f"{end}_bound")
    }


def _support_name(site: dict) -> str:
    support = _base_support(site)
    by_bounds = {
        ("lower",): "greater_than",
        ("upper",): "less_than",
        ("lower", "upper"): "interval",
    }
    if support is constraints.real or isinstance(support, type(constraints.real)):
        return "real"
    structured = (
        name
        for name, known in STRUCTURED.items()
        if type(support) is type(known) and support.event_dim == known.event_dim
    )
    return by_bounds.get(tuple(_bounds(site))) or next(structured, "model")


def _first_value(site: dict) -> Array:
    """Starts a site at its prior's centre where that is plain, and otherwise at zero."""
    shape = tuple(site["kwargs"].get("sample_shape") or ()) + site["fn"].shape()
    shape = biject_to(site["fn"].support).inverse_shape(shape)
    prior = _unwrap(site["fn"])
    centred = isinstance(
        prior, dist.Normal | dist.LogNormal | dist.Cauchy | dist.StudentT | dist.Laplace
    )
    return jnp.broadcast_to(jnp.asarray(prior.loc if centred else 0.0, float), shape)


def _has_moving_bounds(model: Call, start: Params) -> bool:
    """Whether the support of one site depends on the value of another."""

    def bounds(params: Params) -> list[dict]:
        trace = _trace(model, lambda site: params[site["name"]])
        return [_bounds(trace[name]) for name in params]

    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), start)
    try:
        jax.eval_shape(jax.vmap(bounds, out_axes=None), batch)
    except ValueError:  # vmap refuses an unbatched output that depends on the batch.
        return True
    return False


def _describe(site: dict, sparse: bool, support: str) -> Site:
    batch_rank = jnp.ndim(site["value"]) - site["fn"].event_dim
    plates = {batch_rank + frame.dim: frame.name for frame in site["cond_indep_stack"]}
    dims = tuple(plates.get(axis) for axis in range(jnp.ndim(site["value"])))
    return Site(site["name"], site["unconstrained"].shape, support, sparse, dims)


def _observation_shape(site: dict) -> tuple[int, ...]:
    """Checks an observed site's values, and returns the shape of its log-density."""
    distribution, value = site["fn"], site["value"]
    shape = jnp.shape(value)[: jnp.ndim(value) - distribution.event_dim]
    if len(shape) == 2 and shape[1] == 1 and distribution.batch_shape == shape[:1] and shape[0] > 1:
        raise ValueError(
            f"Site {site['name']!r} observes shape {shape} against {shape[:1]}. Flatten it."
        )
    if is_concrete(value) and not isinstance(distribution, dist.MaskedDistribution | dist.Unit):
        inside = distribution.support(value) & jnp.all(
            jnp.isfinite(value).reshape(*shape, -1), axis=-1
        )
        fixed = distribution.support.is_discrete or len(_bounds(site)) < 2
        if is_concrete(inside) and fixed and not np.all(inside):
            row = np.argwhere(~np.atleast_1d(inside))[0].tolist()
            raise ValueError(
                f"Site {site['name']!r} observes a value at index {row} that is missing or outside "
                f"the support of {type(_unwrap(distribution)).__name__}. "
                "Correct it or drop the row."
            )
    return jnp.broadcast_shapes(shape, distribution.batch_shape)


def from_numpyro(
    model: Callable[..., Any], *args: Any, sparse: str | Sequence[str], **kwargs: Any
) -> Problem:
    """Makes a problem from a NumPyro model.

    The model's own prior on each sparse site is replaced by the adaptive Laplace prior. Every other
    site keeps its prior, and may be constrained, plated or hierarchical.

    Args:
        model: The model. Its latent sites must be continuous.
        *args: Its arguments. Arrays and floats are data; integers and text are structure.
        sparse: The name of the site to make sparse, or several names.
        **kwargs: Its keyword arguments.
    """
    call = Call.bind(model, *args, **kwargs)
    trace = _trace(call, _first_value)
    latent = {name: site for name, site in trace.items() if not site["is_observed"]}
    names = [sparse] if isinstance(sparse, str) else list(sparse)
    if not names or not set(names) <= set(latent):
        raise ValueError(
            f"sparse={sparse!r} must name latent sites of the model, which are {list(latent)}."
        )
    supports = {name: _support_name(site) for name, site in latent.items()}
    for name in names:
        if supports[name] != "real":
            raise ValueError(
                f"Sparse site {name!r} must take all real values. Give it a Normal prior."
            )
    observed = {name: site for name, site in trace.items() if site["is_observed"]}
    if not observed:
        raise ValueError("The model observes nothing. Pass the data that its `obs=` needs.")
    if not any(isinstance(site["fn"], dist.MaskedDistribution) for site in observed.values()):
        call.require_finite()
    shapes = {name: shape for name, site in observed.items() if (shape := _observation_shape(site))}

    start = {name: site["unconstrained"] for name, site in latent.items()}
    bounds = {name: _bounds(site) for name, site in latent.items() if _bounds(site)}
    if bounds and _has_moving_bounds(call, start):
        supports |= dict.fromkeys(bounds, "model")
    sites = tuple(_describe(site, name in names, supports[name]) for name, site in latent.items())
    vector = flatten(sites, start)
    factor = flatten(sites, dict.fromkeys(names, 1.0), xp=np).astype(vector.dtype)
    ends = {
        end: {
            name: jnp.asarray(pair[end], vector.dtype)
            for name, pair in bounds.items()
            if end in pair
        }
        for end in ("lower", "upper")
    }
    lengths = {shape[0] for shape in shapes.values()}
    values = [np.size(site["value"]) for site in observed.values()] + [
        math.prod(s) for s in shapes.values()
    ]
    count = max(sum(values[: len(observed)]), sum(values[len(observed) :]))
    problem = NumPyroProblem(
        Readout.identity(sites, vector.dtype, **ends),
        Sparsity(factor, np.ones_like(factor), Groups()),  # type: ignore[arg-type]
        vector,
        jnp.asarray(count if count > 1 else jnp.nan, vector.dtype),
        call,
        jnp.ones(lengths.pop(), vector.dtype) if len(lengths) == 1 else None,
        tuple(shapes),
        any(map(_is_class, observed.values())),
    )
    if "model" in supports.values():
        problem = dataclasses.replace(
            problem, readout=dataclasses.replace(problem.readout, model=problem)
        )
    return problem
