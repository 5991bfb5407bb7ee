"""NumPyro models that serve as peers and as references."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS


def observe(predictor: jax.Array, y: jax.Array, family: str) -> None:
    """Adds the likelihood of one of the paper's five families, with weak priors."""
    if family in ("normal", "cauchy"):
        scale = numpyro.sample("scale", dist.LogNormal(0, 5))
        response = (dist.Normal if family == "normal" else dist.Cauchy)(predictor, scale)
    elif family == "negative_binomial":
        dispersion = numpyro.sample("dispersion", dist.LogNormal(0, 3))
        response = dist.NegativeBinomialLogits(1 / dispersion, predictor + jnp.log(dispersion))
    elif family == "bernoulli":
        response = dist.BernoulliLogits(predictor)
    else:
        response = dist.Poisson(jnp.exp(predictor))
    numpyro.sample("y", response, obs=y)


def regression(X: jax.Array, y: jax.Array, family: str) -> None:
    """A regression with nearly flat priors."""
    coef = numpyro.sample("coef", dist.Normal(0, 1000).expand([X.shape[1]]))
    observe(numpyro.sample("intercept", dist.Normal(0, 1000)) + X @ coef, y, family)


def horseshoe(X: jax.Array, y: jax.Array, family: str) -> None:
    """A regression under the non-centred horseshoe prior."""
    overall = numpyro.sample("overall", dist.HalfCauchy(1))
    with numpyro.plate("column", X.shape[1]):
        local = numpyro.sample("local", dist.HalfCauchy(1))
        coef = numpyro.deterministic("coef", overall * local * numpyro.sample("z", dist.Normal()))
    observe(numpyro.sample("intercept", dist.Normal(0, 10)) + X @ coef, y, family)


def nuts(model: Callable[..., None], samples: int = 1000, **options: Any) -> Callable[..., dict]:
    """Returns a jitted function of a key and the model's data: one chain after 1000 warm-up steps.

    Under one `jit`, later calls compile nothing. Calling `MCMC.run` again would.
    """

    @jax.jit
    def run(key: jax.Array, *data: Any) -> dict:
        sampler = MCMC(
            NUTS(model, **options), num_warmup=1000, num_samples=samples, progress_bar=False
        )
        sampler.run(key, *data)
        return sampler.get_samples()

    return run
