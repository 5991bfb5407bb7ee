"""Selection and coverage by default, beside the horseshoe and the cross-validated lasso."""

import argparse
import functools

import jax
import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegressionCV

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import FAMILIES, Data
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.scoring import Answer, automatic, score
from examples import numpyro_model

FIRST_SEED = 10_000  # Apart from the seeds that the tests use.
ROWS = [(family, design) for design in ("working", "correlated") for family in FAMILIES]
HARDER = (*FAMILIES[1:], "student_t", "zero_inflated_poisson", "zero_inflated_negative_binomial")
SCORES = ("missed", "nulls kept", "exact support", "coverage", "nuisance coverage", "converged")


@functools.cache
def _sampler(family: str) -> object:
    return peers.nuts(functools.partial(peers.horseshoe, family=family))


def horseshoe(data: Data, family: str) -> Answer:
    """Selects the terms whose 95% interval excludes zero. Its convergence is not judged."""
    draws = _sampler(family)(jax.random.key(0), data.X, data.y)["coef"]
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return Answer(lower * upper > 0, lower, upper)


def lasso(data: Data, family: str) -> Answer:
    logistic = LogisticRegressionCV(l1_ratios=[1], scoring="neg_log_loss")
    coef = (logistic if family == "bernoulli" else LassoCV()).fit(data.X, data.y).coef_.ravel()
    return Answer(coef != 0, coef * np.nan, coef * np.nan)


def random_intercepts(seeds: range) -> None:
    rows = []
    for seed in seeds:
        data = numpyro_model.simulate(seed)
        fit = vj.fit(vj.from_numpyro(numpyro_model.model, *data, sparse="coef"))
        lower, upper = fit.interval()["spread"]
        exact = np.array_equal(fit.params["coef"] != 0, numpyro_model.COEF != 0)
        rows.append([exact, lower <= numpyro_model.SPREAD <= upper, fit.converged])
    print_header(
        "model", "data sets", "exact support", "coverage of the effects' scale", "converged"
    )
    print_row("Poisson with random intercepts", len(seeds), *np.mean(rows, axis=0).tolist())


def main() -> None:
    parts = ("sbl", "harder", "map", "lasso", "horseshoe", "hierarchical")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--peer-replicates", type=int, default=20)
    parser.add_argument("--nuts-replicates", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("scikit-learn")
    plans = {
        "sbl": (automatic, args.replicates, [*ROWS, ("normal", "wide"), ("normal", "null")]),
        "harder": (automatic, args.replicates, [(family, "wide") for family in HARDER]),
        "map": (functools.partial(automatic, method="map"), args.replicates, ROWS[:5]),
        "lasso": (
            lasso,
            args.peer_replicates,
            [r for r in ROWS if r[0] in ("normal", "bernoulli")],
        ),
        "horseshoe": (horseshoe, args.nuts_replicates, [("bernoulli", "correlated"), *ROWS[:5]]),
    }
    print_header("method", "design", "family", "data sets", *SCORES, "median nuisance")
    for method in (name for name in args.only if name in plans):
        solve, count, rows = plans[method]
        for family, design in rows:
            scores = score(solve, family, design, range(FIRST_SEED, FIRST_SEED + count))
            scores |= {"coverage": np.nan} if method == "lasso" else {}
            scores |= {"converged": np.nan} if method in ("lasso", "horseshoe") else {}
            print_row(method, design, family, count, *scores.values())
    if "hierarchical" in args.only:
        random_intercepts(range(FIRST_SEED, FIRST_SEED + args.replicates // 2))


if __name__ == "__main__":
    main()
