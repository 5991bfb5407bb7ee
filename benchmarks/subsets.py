"""How near the search comes to the best subset, on ten columns that share a few factors."""

import itertools

import jax
import numpy as np

import vista_jax as vj
from benchmarks.report import print_header, print_machine, print_row

ROWS, COLUMNS, COLLINEAR = 250, 50, 10


def collinear(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns data in which about half of the collinear columns are real, and no others."""
    rng = np.random.default_rng(seed)
    X, factors = rng.normal(size=(ROWS, COLUMNS)), rng.integers(2, 6)
    X[:, :COLLINEAR] *= rng.choice([0.1, 0.3, 0.6])
    X[:, :COLLINEAR] += rng.normal(size=(ROWS, factors)) @ rng.normal(size=(factors, COLLINEAR))
    coef = rng.normal(size=COLLINEAR) * (rng.random(COLLINEAR) < 0.5)
    return X, X[:, :COLLINEAR] @ coef + rng.choice([0.5, 1, 3]) * rng.normal(size=ROWS)


def shortfall(seed: int) -> float:
    """Returns by how much the best subset of the collinear columns beats the fit's support.

    Both are refitted by least squares and scored by the extended BIC. An unconverged fit is
    infinitely far off.
    """
    X, y = collinear(seed)
    fit = vj.fit(vj.glm(X, y))
    X, y = X - X.mean(axis=0), y - y.mean()

    def criterion(subset: list[int]) -> float:
        residual = y - X[:, subset] @ np.linalg.lstsq(X[:, subset], y)[0]
        price = (np.log(ROWS) + 2 * np.log(COLUMNS)) * ROWS / (ROWS - len(subset))
        return ROWS * np.log(residual @ residual) + price * len(subset)

    subsets = itertools.product([False, True], repeat=COLLINEAR)
    best = min(criterion(np.flatnonzero(flags).tolist()) for flags in subsets)
    ours = criterion(np.flatnonzero(fit.params["coef"]).tolist())
    return max(ours - best, 0) if fit.converged else np.inf


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    gaps = np.array([shortfall(seed) for seed in range(10_000, 10_500)])
    print_header("data sets", "best subset found", "within 5 of it", "mean shortfall", "largest")
    print_row(gaps.size, np.mean(gaps < 1e-6), np.mean(gaps < 5), gaps.mean(), gaps.max())


if __name__ == "__main__":
    main()
