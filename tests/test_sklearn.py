import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.designs import simulate
from vista_jax.sklearn import SparseBayesianClassifier, SparseBayesianRegressor

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings(
    "ignore::vista_jax.ConvergenceWarning", "ignore::vista_jax.SeparationWarning"
)
@parametrize_with_checks([SparseBayesianRegressor(), SparseBayesianClassifier()])
def test_conventions(estimator, check):
    check(estimator)


def test_names_and_intervals_in_a_pipeline_and_a_search():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    X, y = X[:300], y[:300]
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), SparseBayesianRegressor()
    )
    grid = {"sparsebayesianregressor__penalty_factor": [None, np.r_[np.zeros(9), 1]]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(X, y)
    model = search.best_estimator_[-1]
    assert search.best_score_ > 0.4
    assert "bmi" in model.summary()
    assert np.all(
        (model.coef_interval_[:, 0] < model.coef_) & (model.coef_ < model.coef_interval_[:, 1])
    )
    lower, upper = model.predict_interval(search.best_estimator_[0].transform(X)).T
    assert 0.92 < np.mean((lower < y) & (y < upper)) < 0.99


BACKWARDS = pd.Series(np.arange(10) != 7, [f"x{j}" for j in range(10)], float)[::-1]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"penalty_factor": {"x7": 0}}, [0, 7]),
        ({"penalty_factor": BACKWARDS}, [0, 7]),
        ({"penalty_factor": BACKWARDS.add_prefix("renamed_")}, [0, 2]),
        ({"groups": {"x0": "pair", "x4": "pair"}}, [0, 4]),
    ],
)
def test_options_for_each_column_are_matched_by_name(options, kept):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(250, 10))).add_prefix("x")
    model = SparseBayesianRegressor(**options).fit(X, 2 * X["x0"] + rng.normal(size=250))
    assert np.flatnonzero(model.coef_).tolist() == kept


def test_three_classes_select_by_column():
    X, rng = simulate(0).X[:, :10], np.random.default_rng(0)
    scores = np.column_stack([2 * X[:, 1], 2 * X[:, 6], np.zeros(250)])
    y = np.array(["a", "b", "c"])[np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)]
    model = SparseBayesianClassifier().fit(X, y)
    assert (model.coef_ != 0).tolist() == [[j in (1, 6) for j in range(10)]] * 3
    truth = np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
    assert np.abs(model.predict_proba(X) - truth).mean() < 0.06
    assert "coef[1, a]" in model.summary()
