"""`proximal_adam` under NumPyro's own SVI, on minibatches of a logistic regression."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import vista_jax as vj

STEPS = 3000


def model(X: jax.Array, y: jax.Array) -> None:
    coef = numpyro.param("coef", jnp.zeros(X.shape[1]))  # The optimiser supplies its prior.
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    with numpyro.plate("row", len(X), subsample_size=200) as rows:
        numpyro.sample("y", dist.BernoulliLogits(intercept + X[rows] @ coef), obs=y[rows])


def main() -> list[int]:
    X = jax.random.normal(jax.random.key(0), (2000, 30))
    y = dist.BernoulliLogits(0.5 + 1.5 * X[:, 4] - X[:, 20]).sample(jax.random.key(1))
    # The plate scales each minibatch up to a sum over all the rows, so `num_examples` stays at 1.
    optimiser = vj.proximal_adam(
        optax.cosine_decay_schedule(0.02, STEPS),
        tau=120.0,
        mask=lambda params: {name: name == "coef" for name in params},
    )
    svi = SVI(model, AutoNormal(model), optimiser, Trace_ELBO())
    coef = svi.run(jax.random.key(2), STEPS, X, y, progress_bar=False).params["coef"]
    kept = jnp.flatnonzero(coef).tolist()
    print({j: round(float(coef[j]), 2) for j in kept})
    return kept


if __name__ == "__main__":
    main()
