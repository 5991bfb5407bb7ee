"""How often columns that rest on a few rows absorb outliers, and what that does to a fit."""

import jax
import numpy as np

from benchmarks.designs import Data, respond
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.scoring import fit_and_warnings

CASES = [(250, 50, 0.05), (120, 400, 0.2), (120, 400, 0.05)]
SEEDS = range(10_000, 10_100)
MEANS = ("false terms", "coverage", "scale coverage")
COUNTS = ("fits with any", "of those, warned", "other warnings", "missed terms", "converged")


def rare_indicators(
    seed: int, family: str, rows: int = 120, columns: int = 400, share: float = 0.2
) -> Data:
    """Draws three real columns, among indicators that are set in 1% to `share` of the rows."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((rows, columns)) < rng.uniform(0.01, share, columns))
    X[:, :3] = rng.normal(size=(rows, 3))
    coef = np.r_[2.0, -2.0, 2.0, np.zeros(columns - 3)]
    return Data(X, respond(rng, X @ coef, family), coef)


def outcome(data: Data, family: str, method: str) -> dict[str, float]:
    """Scores one fit. Coverage is over the real terms, and one that was left out is a miss."""
    fit, caught = fit_and_warnings(data, family, method=method)
    kept, real = np.asarray(fit.params["coef"]) != 0, data.coef != 0
    warned = any(str(warning).startswith("The fit keeps terms") for warning in caught)
    ends, false = jax.device_get(fit.interval()), np.sum(kept & ~real)
    lower, upper = ends["coef"]
    return {
        "false terms": false,
        "fits with any": false > 0,
        "of those, warned": warned and false > 0,
        "other warnings": warned and false == 0,
        "missed terms": np.sum(~kept & real),
        "converged": bool(fit.converged),
        "coverage": np.mean((kept & (lower <= data.coef) & (data.coef <= upper))[real]),
        "scale coverage": ends["scale"][0] <= 1 <= ends["scale"][1],
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_header("family", "shape", "share", "method", *MEANS, *COUNTS)
    for family in ("cauchy", "student_t"):
        for rows, columns, share in CASES:
            sets = [rare_indicators(seed, family, rows, columns, share) for seed in SEEDS]
            for method in ("sbl", "map"):
                fits = [outcome(data, family, method) for data in sets]
                means = [np.mean([fit[name] for fit in fits]) for name in MEANS]
                counts = [np.sum([fit[name] for fit in fits]) for name in COUNTS]
                print_row(family, f"{rows} x {columns}", share, method, *means, *counts)


if __name__ == "__main__":
    main()
