"""The paper's figure: the lasso shrinks what it selects, and the Sparse Bayesian Lasso does not."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import lasso_path

import vista_jax as vj
from examples.figures import save


def main() -> None:
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(100, 50)), np.r_[2.0, -2.0, np.zeros(48)]
    y = X @ coef + rng.normal(size=100)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")

    alphas, lasso, _ = lasso_path(X - X.mean(axis=0), y - y.mean(), eps=0.02)
    left.semilogx(alphas, lasso[2:].T, color="0.65", linewidth=0.6)
    left.semilogx(alphas, lasso[:2].T)
    left.set(title="Lasso", xlabel="strength of the penalty", ylabel="estimate")
    left.invert_xaxis()
    left.spines[["top", "right"]].set_visible(False)
    vj.plot.path(vj.path(vj.glm(X, y)), right, max_labels=2).set_title("Sparse Bayesian Lasso")
    for ax in (left, right):
        for truth in coef[:2]:
            ax.axhline(truth, color="0.2", linestyle=":", linewidth=1)
    save(figure, "lasso_and_sbl")


if __name__ == "__main__":
    main()
