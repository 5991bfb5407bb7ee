"""The response families of `glm`. A new family is one more entry in `FAMILIES`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from vista_jax.models import count_draws, counts
from vista_jax.models.checks import choose
from vista_jax.models.problem import Moments
from vista_jax.models.sites import Params
from vista_jax.models.stirling import stirling_error
from vista_jax.penalty.divergence import normal_cross_entropy

# Gauss-Hermite rules. Five nodes are exact to degree 9. The other parameters are known from every
# row, so their factors are narrow and two nodes suffice.
_PREDICTOR_NODES = 5
_NUISANCE_NODES = 2
# Where df is below the ratio of the terms to the other rows, Student's likelihood has no maximum:
# the terms fit as many rows exactly, and the scale collapses. So the log prior falls below this df,
# by this multiple of the cube of the log distance.
_LOW_DF = 0.5
_LOW_DF_BARRIER = 50.0


@dataclasses.dataclass(frozen=True)
class Nuisance:
    """A parameter of the response besides its location, with a normal prior on its free scale.

    Attributes:
        name: Its site.
        support: "greater_than" for a log scale, or "interval" for a logit scale.
        prior_mean: The prior's mean, where the solver starts.
        prior_sd: The prior's standard deviation.
        information: A rough Fisher information of one row, for the preconditioner.
    """

    name: str
    support: str
    prior_mean: float
    prior_sd: float
    information: float


SCALE = Nuisance("scale", "greater_than", 0.0, 5.0, 1.0)  # Relative to the response's spread.
DF = Nuisance("df", "greater_than", math.log(7), 1.0, 0.03)
DISPERSION = Nuisance("dispersion", "greater_than", 0.0, 3.0, 0.2)
ZERO_PROB = Nuisance("zero_prob", "interval", -1.0, 2.5, 0.1)


@dataclasses.dataclass(frozen=True)
class Family:
    """A distribution of the response given the linear predictor.

    Attributes:
        response: "real", "binary", "count" or "class": what values the response takes.
        distribution: The NumPyro distribution, from the predictor and constrained parameters.
        nuisance: Its other parameters.
        stable_loss: A form of the negative log-density, up to a constant, that is safer than
            NumPyro's. It takes the predictor, the response and unconstrained parameters.
        mean: The prediction, from the predictor and constrained parameters.
        heavy_tailed: Whether its `scale` can shrink onto a few rows, with the rest as outliers.
    """

    response: str
    distribution: Callable[[Array, Params], dist.Distribution]
    nuisance: tuple[Nuisance, ...] = ()
    stable_loss: Callable[[Array, Array, Params], Array] | None = None
    mean: Callable[[Array, Params], Array] = lambda predictor, _: predictor
    heavy_tailed: bool = False

    @property
    def num_nodes(self) -> int:
        """At how many points `expected_loss` evaluates each row."""
        return _PREDICTOR_NODES * _NUISANCE_NODES ** len(self.nuisance)

    def loss(self, predictor: Array, y: Array, free: Params) -> Array:
        """Returns each row's negative log-density, given unconstrained parameters."""
        if self.stable_loss is not None:
            return self.stable_loss(predictor, y, free)
        params = {
            n.name: (jax.nn.sigmoid if n.support == "interval" else jnp.exp)(free[n.name])
            for n in self.nuisance
        }
        return -self.distribution(predictor, params).log_prob(y)

    def expected_loss(self, mean: Array, variance: Array, y: Array, moments: Moments) -> Array:
        """Returns each row's mean loss when the predictor and the parameters are normal."""
        return expect(
            lambda at, free: self.loss(at, y, free), mean, variance, self.nuisance, moments
        )

    def prior_loss(self, mean: Params, sd: Params | None = None) -> Array | float:
        """Returns the negative log prior of the unconstrained parameters, which broadcast.

        With `sd`, the normal part is averaged over their factors. The barrier is taken at the mean.
        """
        total: Array | float = sum(
            normal_cross_entropy(mean[n.name], sd[n.name] if sd else 0.0, n.prior_mean, n.prior_sd)
            for n in self.nuisance
        )
        if DF in self.nuisance:
            total += _LOW_DF_BARRIER * jax.nn.relu(math.log(_LOW_DF) - mean["df"]) ** 3
        return total


def normal_rule(count: int, dtype: Any) -> tuple[Any, Any]:
    """Returns the nodes and weights of the Gauss-Hermite rule for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes.astype(dtype), (weights / weights.sum()).astype(dtype)


def expect(
    loss: Callable[[Array, Params], Array],
    mean: Array,
    variance: Array,
    nuisance: tuple[Nuisance, ...],
    moments: Moments,
) -> Array:
    """Averages `loss(predictor, parameters)` by a product rule, with one axis for each variable."""
    rank = len(nuisance) + 1 + mean.ndim

    def rule(count: int, axis: int) -> list[np.ndarray]:
        shape = [count if position == axis else 1 for position in range(rank)]
        return [part.reshape(shape) for part in normal_rule(count, mean.dtype)]

    nodes, weights = rule(_PREDICTOR_NODES, len(nuisance))
    # The offset keeps the derivative finite in a row whose predictor has no variance.
    predictor = mean + jnp.sqrt(variance + float(jnp.finfo(mean.dtype).eps) ** 2) * nodes
    free = {}
    for axis, parameter in enumerate(nuisance):
        nodes, share = rule(_NUISANCE_NODES, axis)
        free[parameter.name] = moments.mean[parameter.name] + moments.sd[parameter.name] * nodes
        weights = weights * share
    return jnp.sum(weights * loss(predictor, free), axis=tuple(range(len(nuisance) + 1)))


def _student_t_loss(predictor: Array, y: Array, free: Params) -> Array:
    """The usual form subtracts two log-gammas. At a large df their rounding makes false minima."""
    half, score = jnp.exp(free["df"]) / 2, (y - predictor) * jnp.exp(-free["scale"])
    normaliser = stirling_error(half) - stirling_error(half + 0.5) - half * jnp.log1p(0.5 / half)
    normaliser += free["scale"] + (1 + math.log(2 * math.pi)) / 2
    return normaliser + (half + 0.5) * jnp.log1p(score**2 / (2 * half))


def _negative_binomial(predictor: Array, params: Params) -> dist.Distribution:
    return count_draws.NegativeBinomial(
        1 / params["dispersion"], predictor + jnp.log(params["dispersion"])
    )


def _zero_inflated(base: Family) -> Family:
    return Family(
        "count",
        lambda eta, p: dist.ZeroInflatedDistribution(
            base.distribution(eta, p), gate=p["zero_prob"]
        ),
        (*base.nuisance, ZERO_PROB),
        lambda eta, y, free: counts.inflate(base.loss(eta, y, free), y, free["zero_prob"]),
        lambda eta, p: (1 - p["zero_prob"]) * jnp.exp(eta),
    )


_POISSON = Family(
    "count",
    lambda eta, _: count_draws.Poisson(jnp.exp(eta)),
    stable_loss=lambda eta, y, _: counts.poisson_loss(eta, y),
    mean=lambda eta, _: jnp.exp(eta),
)
_NEGATIVE_BINOMIAL = Family(
    "count",
    _negative_binomial,
    (DISPERSION,),
    lambda eta, y, free: counts.negative_binomial_loss(eta, y, free["dispersion"]),
    _POISSON.mean,
)
FAMILIES: dict[str, Family] = {
    "normal": Family(
        "real", lambda eta, p: dist.Normal(eta, p["scale"], validate_args=False), (SCALE,)
    ),
    "cauchy": Family(
        "real",
        lambda eta, p: dist.Cauchy(eta, p["scale"], validate_args=False),
        (SCALE,),
        heavy_tailed=True,
    ),
    "student_t": Family(
        "real",
        lambda eta, p: dist.StudentT(p["df"], eta, p["scale"], validate_args=False),
        (SCALE, DF),
        _student_t_loss,
        heavy_tailed=True,
    ),
    "bernoulli": Family(
        "binary",
        lambda eta, _: dist.BernoulliLogits(eta),
        # NumPyro's form has a wrong automatic derivative at a logit of exactly zero.
        stable_loss=lambda eta, y, _: jnp.logaddexp((1 - 2 * y) * eta, 0),
        mean=lambda eta, _: jax.nn.sigmoid(eta),
    ),
    "poisson": _POISSON,
    "negative_binomial": _NEGATIVE_BINOMIAL,
    "zero_inflated_poisson": _zero_inflated(_POISSON),
    "zero_inflated_negative_binomial": _zero_inflated(_NEGATIVE_BINOMIAL),
    "multinomial": Family(
        "class",
        lambda eta, _: dist.CategoricalLogits(eta),
        mean=lambda eta, _: jax.nn.softmax(eta),
    ),
}


def get_family(name: str) -> Family:
    """Returns a family, or raises an error that lists them."""
    return FAMILIES[choose("family", name, FAMILIES)]
