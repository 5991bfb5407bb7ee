"""The simulated designs that the benchmarks and the tests share."""

from typing import NamedTuple

import numpy as np

FAMILIES = ("normal", "cauchy", "bernoulli", "poisson", "negative_binomial")
SIGNALS = np.array([-2.5, -2.0, -1.5, 1.5, 2.0, 2.5])
# Rows, columns, the AR(1) correlation of the columns, and the multiple of the signals.
DESIGNS = {
    "working": (250, 50, 0.0, 1.0),
    "correlated": (250, 50, 0.8, 1.0),
    "wide": (100, 1000, 0.0, 1.0),
    "null": (250, 50, 0.0, 0.0),
}


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray


def respond(rng: np.random.Generator, predictor: np.ndarray, family: str) -> np.ndarray:
    """Draws a response with unit scale or dispersion, and 30% excess zeros where there are any."""
    size = predictor.shape
    if family.startswith("zero_inflated_"):
        return respond(rng, predictor, family.removeprefix("zero_inflated_")) * (
            rng.random(size) > 0.3
        )
    draw = {
        "normal": lambda: predictor + rng.normal(size=size),
        "cauchy": lambda: predictor + rng.standard_cauchy(size),
        "student_t": lambda: predictor + rng.standard_t(4, size),
        "bernoulli": lambda: rng.logistic(size=size) < predictor,
        "poisson": lambda: rng.poisson(np.exp(predictor)),
        "negative_binomial": lambda: rng.poisson(np.exp(predictor) * rng.exponential(size=size)),
    }
    return draw[family]().astype(float)


def simulate(seed: int, family: str = "normal", design: str = "working") -> Data:
    """Draws one data set. The signals are adjacent for even seeds, and scattered for odd ones."""
    rows, columns, correlation, strength = DESIGNS[design]
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    coef = np.zeros(columns)
    coef[rng.choice(columns, 6, replace=False) if seed % 2 else slice(6)] = strength * SIGNALS
    return Data(X, respond(rng, X @ coef, family), coef)
