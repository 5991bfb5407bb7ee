"""How often tied responses hide real terms from a Cauchy fit, and whether it warns."""

import jax
import numpy as np

from benchmarks.designs import Data
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.scoring import fit_and_warnings

CASES = [
    *(("zeroed", share, 1.0) for share in (0.2, 0.3, 0.35, 0.4, 0.5)),
    *(("censored", share, 1.0) for share in (0.4, 0.48)),
    *(("zeroed", share, 0.25) for share in (0.0, 0.2, 0.3, 0.4)),
    ("zeroed", 0.4, 0.0),
    ("rounded", 0.4, 1.0),
]
SEEDS = range(10_000, 10_200)


def tied(seed: int, kind: str, share: float, signal: float = 1.0) -> Data:
    """Draws 300 rows from 2 of 20 correlated columns, and makes about `share` of them tie."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(300, 20)) + rng.normal(size=(300, 1))) / np.sqrt(2)
    coef = signal * np.r_[2, -1.5, np.zeros(18)]
    y = X @ coef + rng.standard_t(3, 300)
    if kind == "zeroed":
        y[: round(share * 300)] = 0
    elif kind == "censored":
        y = np.maximum(y, np.quantile(y, share))
    else:
        y = np.round(y / (2 * np.quantile(np.abs(y), share)))
    return Data(X, y, coef)


def outcome(data: Data, family: str = "cauchy", select: str = "ebic") -> tuple[bool, bool, bool]:
    """Returns whether the fit converged, lacks a real term, and warns of ties that hide one."""
    fit, caught = fit_and_warnings(data, family, select=select)
    missed = np.any((np.asarray(fit.params["coef"]) == 0) & (data.coef != 0))
    warned = any(str(warning).startswith("Tied responses") for warning in caught)
    return bool(fit.converged), bool(missed), warned


def counts(sets: list[Data], select: str) -> np.ndarray:
    converged, missed, warned = np.transpose([outcome(data, select=select) for data in sets])
    return np.sum([converged, converged & missed, missed & warned, ~missed & warned], axis=1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    columns = ("converged", "of those, lack a term", "of those, warned", "other warnings")
    print_header(
        *("ties", "share", "signal", *columns),
        *(f"cv: {column}" for column in columns),
        "lack a term as normal",
    )
    for case in CASES:
        sets = [tied(seed, *case) for seed in SEEDS]
        as_normal = sum(outcome(data, "normal")[1] for data in sets)
        print_row(*case, *counts(sets, "ebic"), *counts(sets, "cv"), as_normal)


if __name__ == "__main__":
    main()
