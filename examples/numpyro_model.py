"""A NumPyro model of one's own: Poisson counts with a random intercept for each of 40 groups."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import vista_jax as vj

GROUPS, SPREAD = 40, 0.7
COEF = np.r_[0.6, -0.5, 0.4, -0.4, np.zeros(26)]


def model(X: jax.Array, group: jax.Array, y: jax.Array | None = None) -> None:
    coef = numpyro.sample("coef", dist.Normal().expand([X.shape[1]]))  # This prior is replaced.
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    spread = numpyro.sample("spread", dist.HalfNormal(2))
    with numpyro.plate("group", GROUPS):
        effect = numpyro.sample("effect", dist.Normal(0, spread))
    with numpyro.plate("row", len(X)):
        numpyro.sample("y", dist.Poisson(jnp.exp(intercept + X @ coef + effect[group])), obs=y)


def simulate(seed: int, spread: float = SPREAD) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X, group = rng.normal(size=(400, COEF.size)), np.arange(400) % GROUPS
    return X, group, rng.poisson(np.exp(0.5 + X @ COEF + rng.normal(0, spread, GROUPS)[group]))


def main() -> None:
    X, group, y = simulate(0)
    fit = vj.fit(vj.from_numpyro(model, X, group, y, sparse="coef"))
    print(fit.summary())
    predictive = numpyro.infer.Predictive(model, fit.sample(jax.random.key(0), 500))
    replicated = predictive(jax.random.key(1), X, group)["y"]
    print(f"Zeros: {np.mean(y == 0):.1%} observed, {np.mean(replicated == 0):.1%} replicated")


if __name__ == "__main__":
    main()
