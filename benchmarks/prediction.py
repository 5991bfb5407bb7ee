"""`select="cv"` beside the cross-validated lasso, on real tables."""

import argparse
import warnings
from typing import NamedTuple

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LassoLarsCV, LogisticRegressionCV
from sklearn.model_selection import KFold
from sklearn.utils.parallel import Parallel, delayed

import vista_jax as vj
from benchmarks import tables
from benchmarks.report import print_header, print_machine, print_row

PEER_FOLDS = KFold(10, shuffle=True, random_state=0)
MOST_LOSS, MOST_VARIABLES = 1.06, 0.5  # The aim, over the lasso's.


class Outcome(NamedTuple):
    """One table: its loss over the lasso's, the mean supports, and the fits that fell short."""

    rows: int
    columns: int
    binary: bool
    loss: float
    kept: float
    peer_kept: float
    unconverged: int
    peer_unconverged: int

    @property
    def log_ratios(self) -> np.ndarray:
        """The loss and the variables. A support counts as at least one, so both are finite."""
        return np.log([self.loss, max(self.kept, 1) / max(self.peer_kept, 1)])


def lasso(X: np.ndarray, y: np.ndarray) -> LassoCV | LassoLarsCV:
    """Where the default grid ends too soon, takes the whole path."""
    fit = LassoCV(cv=PEER_FOLDS, max_iter=1_000_000).fit(X, y)
    if fit.alpha_ > fit.alphas_[-1]:
        return fit
    return LassoLarsCV(cv=PEER_FOLDS, max_iter=5000).fit(X, y)


def logistic_lasso(X: np.ndarray, y: np.ndarray) -> LogisticRegressionCV:
    """Weak penalties are slow, so the grid is lengthened only where it ends too soon."""
    for grid in np.logspace(2.5, -2, 28), np.logspace(2.5, -5, 46):
        fit = LogisticRegressionCV(
            alphas=grid,
            l1_ratios=[1],
            cv=PEER_FOLDS,
            scoring="neg_log_loss",
            solver="auto",
            tol=1e-6,  # The default leaves a few variables too many.
            max_iter=1000,
        ).fit(X, y)
        if fit.alpha_ > grid[-1]:
            break
    return fit


def held_out_loss(family: str, predictor: np.ndarray, y: np.ndarray) -> float:
    if family == "normal":
        return np.sum((predictor - y) ** 2)
    return np.sum(np.logaddexp(0, predictor) - y * predictor)


def compare(X: np.ndarray, y: np.ndarray, split: int) -> Outcome:
    """Compares the two over five outer folds, which the seed `split` draws."""
    binary, rows = bool(np.isin(y, [0, 1]).all()), []
    family = "bernoulli" if binary else "normal"
    for train, test in KFold(5, shuffle=True, random_state=split).split(X):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            # Weights of zero hold the test rows out, and let the folds share one program.
            problem = vj.glm(X, y, family, weights=np.isin(np.arange(len(y)), train))
            fit = vj.fit(problem, select="cv")
            peer = (logistic_lasso if binary else lasso)(X[train], y[train])
        # A lasso that stops early keeps too many variables, which would flatter the comparison.
        early = any(
            w.category is ConvergenceWarning and "converge" in str(w.message) for w in caught
        )
        lines = (fit.params["coef"], fit.params["intercept"]), (peer.coef_, peer.intercept_)
        errors = [held_out_loss(family, X[test] @ b.ravel() + a, y[test]) for b, a in lines]
        sizes = fit.support_size(), np.count_nonzero(peer.coef_)
        rows.append([*errors, *sizes, not fit.converged, early])
    ours, theirs, kept, peer_kept, failed, peer_failed = np.sum(rows, axis=0).tolist()
    sizes = kept / len(rows), peer_kept / len(rows)
    return Outcome(*X.shape, binary, ours / theirs, *sizes, int(failed), int(peer_failed))


def compare_splits(source: tables.Source, splits: int) -> list[Outcome]:
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # The last table's program serves no other shape.
    X, y = tables.load(source)
    return [compare(X, y, split) for split in range(splits)]


def pooled(splits: list[Outcome]) -> Outcome:
    """Takes the geometric mean of a table's losses, its mean supports, and all its failures."""
    losses, kept, peer_kept, failed, peer_failed = np.array([split[3:] for split in splits]).T
    means = np.exp(np.log(losses).mean()), kept.mean(), peer_kept.mean()
    return Outcome(*splits[0][:3], *means, int(failed.sum()), int(peer_failed.sum()))


def print_splits(runs: list[list[Outcome]]) -> None:
    """Prints the geometric means over the tables for each split, and how sure their mean is."""
    logs = np.mean([[split.log_ratios for split in splits] for splits in runs], axis=0)
    means = np.exp(logs.mean(axis=0))
    errors = means * logs.std(axis=0, ddof=1) / np.sqrt(len(logs))
    print_header("split", "loss", "variables")
    for label, row in [*enumerate(np.exp(logs)), ("mean", means), ("its standard error", errors)]:
        print_row(label, *(f"{value:.3f}" for value in row))


def measure(sources: dict[str, tables.Source], splits: int, jobs: int) -> list[Outcome]:
    """Prints a row for each table as it is done."""
    print_header(
        "data", "size", "loss over the lasso's", "variables", "the lasso's", "unconverged", "its"
    )
    tasks = (delayed(compare_splits)(source, splits) for source in sources.values())
    runs = []
    for name, run in zip(sources, Parallel(jobs, return_as="generator")(tasks), strict=True):
        outcome = pooled(run)
        size = f"{outcome.rows} x {outcome.columns}" + ", binary" * outcome.binary
        print_row(name, size, *outcome[3:])
        runs.append(run)
    if splits > 1:
        print_splits(runs)
    return [pooled(run) for run in runs]


def share_of_fives(log_ratios: np.ndarray) -> float:
    """Returns how often five of the tables, drawn at random, meet both aims."""
    lots = np.random.default_rng(0).random((100_000, len(log_ratios)))
    means = np.exp(log_ratios[np.argsort(lots)[:, :5]].mean(axis=1))
    return float(np.mean((means <= [MOST_LOSS, MOST_VARIABLES]).all(axis=1)))


def summarise(groups: dict[str, list[Outcome]]) -> None:
    print_header(
        "tables", "count", "loss", "standard error", "variables", "fives that meet both aims"
    )
    for label, outcomes in groups.items():
        logs = np.array([outcome.log_ratios for outcome in outcomes])
        loss, share = np.exp(logs.mean(axis=0))
        error = loss * logs[:, 0].std(ddof=1) / np.sqrt(len(logs))
        passing = f"{share_of_fives(logs):.0%}" if len(logs) > 5 else ""
        print_row(label, len(logs), f"{loss:.3f}", f"{error:.3f}", f"{share:.2f}", passing)


def main() -> None:
    parts = {"survey": tables.survey(), **tables.FIVES, "separable": tables.SEPARABLE}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--splits", type=int, default=1, help="draws of the five outer folds")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    print_machine("scikit-learn")
    groups = {name: measure(parts[name], args.splits, args.jobs) for name in args.only}
    groups.pop("separable", None)
    every = [outcome for outcomes in groups.values() for outcome in outcomes]
    groups |= {
        "the fives together": [o for name in tables.FIVES for o in groups.get(name, [])],
        "all": every,
        "up to 100 rows": [o for o in every if o.rows <= 100],
        "101 to 500 rows": [o for o in every if 100 < o.rows <= 500],
        "over 500 rows": [o for o in every if o.rows > 500],
        "binary": [o for o in every if o.binary],
    }
    summarise({label: outcomes for label, outcomes in groups.items() if len(outcomes) > 1})


if __name__ == "__main__":
    main()
