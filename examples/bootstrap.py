"""How often each column is selected over bootstrap samples: one `vmap` over row weights."""

import jax
import numpy as np
from sklearn.datasets import load_diabetes

import vista_jax as vj


def main(replicates: int = 200) -> dict[str, float]:
    data = load_diabetes(scaled=False)
    rows = len(data.target)
    weights = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), replicates)
    fits = jax.jit(jax.vmap(lambda w: vj.fit(vj.glm(data.data, data.target, weights=w))))(weights)
    print(f"{fits.converged.sum()} of {replicates} fits converged")
    shares = np.mean(fits.params["coef"] != 0, axis=0).tolist()
    frequencies = dict(zip(data.feature_names, shares, strict=True))
    for name, share in sorted(frequencies.items(), key=lambda item: -item[1]):
        print(f"{name:4} {share:4.0%}")
    return frequencies


if __name__ == "__main__":
    main()
