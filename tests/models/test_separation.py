"""Separation by several columns together, against linear programming and planted cases."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import linprog

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import simulate
from tests.helpers import slow, support
from vista_jax.models.separation import separating_columns

X = simulate(0)[0]
SPLIT = X[:, 3] - X[:, 7] > 0


def separable(columns, positive, counts):
    """Maximises the sum of the margins over a box, with none of them negative."""
    rows = np.column_stack([columns, np.ones(len(columns))])
    signed = np.vstack([rows[positive], -rows[~positive], *[-rows[positive]] * counts])
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return -best.fun > 1e-6


def cautions(problem, chosen, classes=()):
    coef = np.zeros((50, *classes))
    coef[chosen] = 1
    return problem.joint_cautions({"coef": coef, "intercept": np.zeros(classes)})


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("kind", ["normal", "indicators"])
def test_separation_agrees_with_linear_programming(kind, counts, dtype):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(100):
        columns = rng.normal(size=(rng.choice([20, 60, 400]), rng.integers(2, 10)))
        columns = columns if kind == "normal" else (columns > 0.3) * 1.0
        predictor = columns @ rng.normal(size=columns.shape[1]) * rng.choice([0.5, 3, 20])
        positive = predictor + rng.logistic(size=len(columns)) > np.quantile(predictor, 0.8)
        if positive.any():
            scaled = ((columns - columns.mean(axis=0)) / columns.std(axis=0)).astype(dtype)
            verdicts.append(separable(columns, positive, counts))
            assert separating_columns(scaled, positive, counts, True).any() == verdicts[-1]
    assert 0.05 < np.mean(verdicts) < 0.95


def test_a_fit_names_the_columns_that_separate_together():
    with pytest.warns(vj.SeparationWarning, match="Columns 3, 7 together separate the response:"):
        assert support(vj.fit(vj.glm(X, SPLIT, "bernoulli"))) == [3, 7]


def separated_by_one_column(seed, indicator):
    columns = simulate(seed).X
    y = columns[:, 8] > 0
    columns[:, 8] = y if indicator else columns[:, 8]
    return vj.glm(columns, y, "bernoulli")


@pytest.mark.parametrize("indicator", [False, True])
def test_a_separated_fit_converges_with_rounds_to_spare(indicator, dtype):
    for seed in range(20):
        with pytest.warns(vj.SeparationWarning, match="Column 8"):
            fit = vj.fit(separated_by_one_column(seed, indicator), max_iterations=200)
        assert fit.converged
        assert support(fit) == [8]
        assert np.isfinite(fit.interval()["coef"]).all()


@slow
def test_a_separated_path_converges_throughout(dtype):
    with pytest.warns(vj.SeparationWarning, match="Column 8"):
        path = vj.path(separated_by_one_column(0, indicator=True))
    assert path.converged.all()
    assert support(path[-1]) == [8]


def test_overlapping_classes_raise_no_warning():
    with warnings.catch_warnings(action="error", category=vj.SeparationWarning):
        assert support(vj.fit(vj.glm(*simulate(0, "bernoulli")[:2], "bernoulli")))


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_a_reference_level_of_zero_counts_implicates_the_other_levels_only(wrap, dtype):
    level, columns = np.arange(250) % 3, X.copy()
    columns[:, :2] = level[:, None] == [1, 2]
    y = (level > 0) * np.random.default_rng(0).poisson(3, 250)
    (message,) = cautions(vj.glm(wrap(columns), y, "poisson"), [0, 1, 5])
    assert message.replace("'", "").startswith("Columns 0, 1 together")


def test_one_row_on_the_wrong_side_ends_separation_unless_it_has_no_weight():
    y, row = SPLIT.copy(), np.argmax(X[:, 3] - X[:, 7])
    y[row] = False
    assert not cautions(vj.glm(X, y, "bernoulli"), [3, 7])
    assert cautions(vj.glm(X, y, "bernoulli", weights=1.0 * (np.arange(250) != row)), [3, 7])


def test_a_split_away_from_the_origin_needs_an_intercept():
    y, params = X[:, 3] - X[:, 7] > 1, {"coef": 1.0 * np.isin(np.arange(50), [3, 7])}
    assert cautions(vj.glm(X, y, "bernoulli"), [3, 7])
    assert not vj.glm(X, y, "bernoulli", intercept=False).joint_cautions(params)


@slow
def test_one_class_of_several_can_be_separated():
    y = np.where(SPLIT, 2, np.arange(250) % 2)
    problem = vj.glm(X, y, "multinomial")
    with pytest.warns(vj.SeparationWarning, match="Columns 3, 7 together"):
        vj.fit(problem)
    assert not cautions(problem, [3, 8], classes=[3])


@slow
def test_the_overfitted_end_of_a_path_raises_no_warning():
    columns, y, _ = simulate(0, "bernoulli")
    with warnings.catch_warnings(action="error", category=vj.SeparationWarning):
        path = vj.path(vj.glm(columns, y, "bernoulli"))
    assert separable(columns[:, support(path[-1])], y > 0, counts=False)


@slow
def test_a_gamma_hyperprior_holds_a_numpyro_fit_of_separated_classes(dtype):
    for seed in range(10):
        X = np.random.default_rng(seed).normal(size=(80, 20))
        y = (X[:, 0] > X[:, 1]).astype(float)
        problem = vj.from_numpyro(peers.regression, X, y, "bernoulli", sparse="coef")
        fit = vj.fit(problem, hyperprior=dist.Gamma(4.0, 4.0))
        assert fit.converged
        assert support(fit) == [0, 1]
        assert np.abs(fit.params["coef"]).max() < 30
