"""How often a Poisson fit with few rows keeps mostly false terms, and whether it then warns."""

import warnings

import jax
import numpy as np

import vista_jax as vj
from benchmarks.designs import Data, respond
from benchmarks.report import print_header, print_machine, print_row

SHAPES = [
    ("poisson", 50, 500),
    ("poisson", 100, 1000),
    ("poisson", 150, 100),
    ("zero_inflated_poisson", 60, 200),
    ("zero_inflated_poisson", 100, 1000),
]


def scarce(seed: int, family: str, rows: int, columns: int) -> Data:
    """Draws 2 to 12 real terms of about equal size, which may be more than the rows can reveal."""
    rng = np.random.default_rng(seed)
    X, coef, real = rng.normal(size=(rows, columns)), np.zeros(columns), rng.integers(2, 13)
    size = rng.uniform(1, 5) / np.sqrt(real)
    coef[:real] = size * rng.choice([-1, 1], real) * rng.uniform(0.75, 1.25, real)
    return Data(X, respond(rng, rng.uniform(-2, 1.5) + X @ coef, family), coef)


def outcome(data: Data, family: str) -> tuple[bool, bool, bool, bool]:
    """Returns whether the fit is mostly false, is exact, warns of overdispersion, and converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = vj.fit(vj.glm(data.X, data.y, family))
    kept, real = np.asarray(fit.params["coef"]) != 0, data.coef != 0
    astray = np.sum(kept & ~real) >= max(2, np.sum(kept & real))
    warned = any(warning.category is vj.OverdispersionWarning for warning in caught)
    return astray, np.array_equal(kept, real), warned, bool(fit.converged)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_header(
        *("family", "shape", "mostly false", "of those, warned", "exact", "of those, warned"),
        *("warned in all", "converged", "mostly false as negative binomial"),
    )
    for family, rows, columns in SHAPES:
        sets = [scarce(seed, family, rows, columns) for seed in range(10_000, 10_200)]
        astray, exact, warned, converged = np.transpose([outcome(data, family) for data in sets])
        dispersed = family.replace("poisson", "negative_binomial")
        still = sum(outcome(data, dispersed)[0] for data in sets)
        counts = np.sum([astray, astray & warned, exact, exact & warned, warned, converged], axis=1)
        print_row(family, f"{rows} x {columns}", *counts, still)


if __name__ == "__main__":
    main()
