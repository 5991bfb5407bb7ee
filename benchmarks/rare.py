"""How often columns that rest on a few rows absorb outliers, and whether the fit warns."""

import jax
import numpy as np

from benchmarks.designs import Data, respond
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.scoring import fit_and_warnings

CASES = [(250, 50, 0.05), (120, 400, 0.2), (120, 400, 0.05)]
SEEDS = range(10_000, 10_100)


def rare_indicators(
    seed: int, family: str, rows: int = 120, columns: int = 400, share: float = 0.2
) -> Data:
    """Draws three real columns, among indicators that are set in 1% to `share` of the rows."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((rows, columns)) < rng.uniform(0.01, share, columns))
    X[:, :3] = rng.normal(size=(rows, 3))
    coef = np.r_[2.0, -2.0, 2.0, np.zeros(columns - 3)]
    return Data(X, respond(rng, X @ coef, family), coef)


def outcome(data: Data, family: str, method: str) -> tuple[int, int, bool, bool]:
    """Returns the false terms, the missed ones, and whether the fit warns of any and converged."""
    fit, caught = fit_and_warnings(data, family, method=method)
    kept, real = np.asarray(fit.params["coef"]) != 0, data.coef != 0
    warned = any(str(warning).startswith("The fit keeps terms") for warning in caught)
    return int(np.sum(kept & ~real)), int(np.sum(~kept & real)), warned, bool(fit.converged)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_header(
        *("family", "shape", "share", "method", "false terms", "fits with any", "of those, warned"),
        *("other warnings", "missed terms", "converged"),
    )
    for family in ("cauchy", "student_t"):
        for rows, columns, share in CASES:
            sets = [rare_indicators(seed, family, rows, columns, share) for seed in SEEDS]
            for method in ("sbl", "map"):
                false, *rest = np.transpose([outcome(data, family, method) for data in sets])
                missed, warned, converged = rest
                counts = (false > 0, warned * (false > 0), warned * (false == 0), missed, converged)
                case = (family, f"{rows} x {columns}", share, method)
                print_row(*case, false.mean(), *np.sum(counts, axis=1))


if __name__ == "__main__":
    main()
