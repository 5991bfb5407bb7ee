import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import respond, simulate
from tests.helpers import ROOT, refit


@pytest.fixture(scope="module")
def fitted():
    X, y, coef = simulate(0, design="correlated")
    return vj.fit(vj.glm(X + 3, y)), X + 3, y, coef


def test_draws_carry_the_intervals_and_correlations(fitted):
    fit, X, y, _ = fitted
    draws = fit.sample(jax.random.key(0), 20_000)
    for name, ends in fit.interval(0.9).items():
        gaps = np.quantile(draws[name], [0.05, 0.95], axis=0) - np.array(ends)
        assert np.all(np.abs(gaps) < 0.03 * (ends[1] - ends[0]))
    covariance = refit(X, y, range(6)).cov_params()[1:, 1:]
    assert_allclose(np.cov(draws["coef"][:, :6].T), covariance, atol=0.08 * covariance.max())


def test_predictive_intervals_cover_new_rows(fitted):
    fit, _, _, coef = fitted
    X = np.vstack([simulate(seed, design="correlated").X for seed in range(1, 7)])
    y = respond(np.random.default_rng(9), X @ coef, "normal")
    lower, upper = fit.predict_interval(X + 3, 0.9)
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.9, abs=0.04)


def test_summary_in_three_forms():
    X, y, _ = simulate(0)
    names = ["<b>$1_a$", "年齢", *(f"x{j}" for j in range(2, 50))]
    fit = vj.fit(vj.glm(pd.DataFrame(X, columns=names), y))
    summary = fit.summary()
    for text in ("<b>$1_a$", "年齢", "44 exactly zero", "Converged", "conditional on the selected"):
        assert text in summary
    assert "&lt;b&gt;$1_a$" in summary._repr_html_()
    assert "<b>$" not in summary._repr_html_()
    for backend in ("pandas", "polars"):
        assert_allclose(summary.to_frame(backend)["estimate"][:50], fit.params["coef"])
    assert "6 of 50 selected" in repr(fit)


@pytest.mark.filterwarnings("error")
def test_summary_does_not_take_rounding_for_an_interval(dtype):
    fit = vj.load(ROOT / "tests/interop/data/structured-v1.vista")
    rows = {name: numbers for name, *numbers in fit.summary().cells}
    for i in range(3):
        assert rows[f"corr_matrix[{i}, {i}]"] == ["1", "1", "1"]
    assert rows["coef[0]"] == ["1.968", "1.691", "2.246"]


def test_results_are_immutable_and_check_their_arguments(fitted):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fitted[0].tau = 1
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted[0].interval(95)
    with pytest.raises(ValueError, match="fit has 50"):
        fitted[0].predict(np.ones((2, 3)))
