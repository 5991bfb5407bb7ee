"""How often a Poisson fit keeps false terms, on few rows or noisy counts, and whether it warns."""

import jax
import numpy as np

import vista_jax as vj
from benchmarks.designs import Data, respond
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.scoring import fit_and_warnings

SHAPES = [
    ("poisson", 50, 500),
    ("poisson", 100, 1000),
    ("poisson", 150, 100),
    ("zero_inflated_poisson", 60, 200),
    ("zero_inflated_poisson", 100, 1000),
]
NOISE = [
    *(("poisson", 5, ratio) for ratio in (1, 1.25, 1.5, 2, 4)),
    *(("poisson", 0.5, ratio) for ratio in (1, 4)),
    *(("zero_inflated_poisson", level, ratio) for level in (5, 0.5) for ratio in (1, 4)),
]
SEEDS = range(10_000, 10_200)


def scarce(seed: int, family: str, rows: int, columns: int) -> Data:
    """Draws 2 to 12 real terms of about equal size, which may be more than the rows can reveal."""
    rng = np.random.default_rng(seed)
    X, coef, real = rng.normal(size=(rows, columns)), np.zeros(columns), rng.integers(2, 13)
    size = rng.uniform(1, 5) / np.sqrt(real)
    coef[:real] = size * rng.choice([-1, 1], real) * rng.uniform(0.75, 1.25, real)
    return Data(X, respond(rng, rng.uniform(-2, 1.5) + X @ coef, family), coef)


def noisy(seed: int, family: str, level: float, ratio: float) -> Data:
    """Draws 250 counts from 3 of 50 columns. At the mean `level`, variance over mean is `ratio`."""
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(size=(250, 50)), np.r_[0.6, -0.5, 0.4, np.zeros(47)]
    dispersion = (ratio - 1) / level
    noise = rng.gamma(1 / dispersion, dispersion, 250) if dispersion else 1.0
    return Data(X, respond(rng, np.log(level * noise) + X @ coef, family), coef)


def _fit(data: Data, family: str) -> tuple[vj.Fit, bool]:
    """Returns the fit, and whether it warns of overdispersion."""
    fit, caught = fit_and_warnings(data, family)
    return fit, any(isinstance(warning, vj.OverdispersionWarning) for warning in caught)


def outcome(data: Data, family: str) -> tuple[bool, bool, bool, bool]:
    """Returns whether the fit is mostly false, is exact, warns of overdispersion, and converged."""
    fit, warned = _fit(data, family)
    kept, real = np.asarray(fit.params["coef"]) != 0, data.coef != 0
    astray = np.sum(kept & ~real) >= max(2, np.sum(kept & real))
    return astray, np.array_equal(kept, real), warned, bool(fit.converged)


def harm(data: Data, family: str) -> tuple[int, float, bool, bool]:
    """Returns the false terms, the coverage of the real ones, and if it warns and converged."""
    (fit, warned), real = _fit(data, family), data.coef != 0
    kept, (lower, upper) = np.asarray(fit.params["coef"]) != 0, np.array(fit.interval()["coef"])
    covered = kept & (lower <= data.coef) & (data.coef <= upper) & bool(fit.converged)
    return np.sum(kept & ~real), np.mean(covered[real]), warned, bool(fit.converged)


def noisy_counts() -> None:
    print_header(
        *("family", "mean", "variance over it", "false terms", "coverage", "warned", "converged"),
        *("false terms as negative binomial", "its coverage", "converged"),
    )
    for family, level, ratio in NOISE:
        sets = [noisy(seed, family, level, ratio) for seed in SEEDS]
        plain, dispersed = (
            np.mean([harm(data, fitted) for data in sets], axis=0)
            for fitted in (family, family.replace("poisson", "negative_binomial"))
        )
        print_row(family, level, ratio, *plain, *dispersed[[0, 1, 3]])


def few_rows() -> None:
    print_header(
        *("family", "shape", "mostly false", "of those, warned", "exact", "of those, warned"),
        *("warned in all", "converged", "mostly false as negative binomial"),
    )
    for family, rows, columns in SHAPES:
        sets = [scarce(seed, family, rows, columns) for seed in SEEDS]
        astray, exact, warned, converged = np.transpose([outcome(data, family) for data in sets])
        dispersed = family.replace("poisson", "negative_binomial")
        still = sum(outcome(data, dispersed)[0] for data in sets)
        counts = np.sum([astray, astray & warned, exact, exact & warned, warned, converged], axis=1)
        print_row(family, f"{rows} x {columns}", *counts, still)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    noisy_counts()
    few_rows()


if __name__ == "__main__":
    main()
