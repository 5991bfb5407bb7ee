"""The automatic fit and the tau path, on the diabetes data that scikit-learn ships."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import vista_jax as vj
from examples.figures import save


def main() -> None:
    problem = vj.glm(*load_diabetes(return_X_y=True, as_frame=True, scaled=False))
    fit = vj.fit(problem)
    print(fit.summary(), end="\n\n", flush=True)
    path = vj.path(problem)
    print(path)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4), width_ratios=(3, 2), layout="constrained"
    )
    vj.plot.path(path, left, chosen=fit)
    vj.plot.intervals(fit, right)
    save(figure, "diabetes")


if __name__ == "__main__":
    main()
