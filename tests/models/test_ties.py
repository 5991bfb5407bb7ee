"""The warning that tied responses hide real terms from a heavy-tailed fit."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

import vista_jax as vj
from benchmarks.designs import Data
from benchmarks.ties import outcome, tied
from tests.helpers import slow, slow_in_float64
from vista_jax.models.sites import unflatten


def ties_at_median(X, y, **options):
    """Returns the ties under the empty model, with a scale of a tenth of the median distance."""
    problem = vj.glm(X, y, "cauchy", **options)
    params = unflatten(problem.sites, np.zeros_like(problem.start))
    return problem.ties(params | {"scale": np.log(0.1)})


def test_scores_are_statsmodels_robust_tests_of_the_clipped_response(dtype):
    X, y, _ = tied(0, "zeroed", 0.4)
    y[-1] = 1e9
    limit, scale = np.quantile(np.abs(y), [0.75, 0.5], method="inverted_cdf") * [1, 0.1]
    clipped = np.clip(y, -limit, limit)
    products = (X - X.mean(axis=0)) * (clipped - clipped.mean())[:, None]
    z = np.array([sm.OLS(column, np.ones(300)).fit().tvalues[0] for column in products.T])
    ties = ties_at_median(X, y)
    # A score test takes its variance under the null. The floor on it costs under one percent.
    assert scale < limit / 20
    np.testing.assert_allclose(ties.scores, 300 * z**2 / (299 + z**2), rtol=0.01)
    assert ties.share == pytest.approx(0.4)


def test_sparse_columns_and_weights_score_as_repeated_dense_rows(dtype):
    X, y, _ = tied(1, "zeroed", 0.4)
    X, counts = np.c_[X * (X > 0), np.ones(300)], np.arange(300) % 3
    weighted = ties_at_median(scipy.sparse.csr_array(X), y, weights=counts)
    repeated = ties_at_median(X.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(weighted.scores, repeated.scores, rtol=1e-3, atol=1e-4)
    assert weighted.share == pytest.approx(repeated.share)
    assert weighted.scores[-1] == 0


def test_ties_that_are_few_or_off_the_fit_are_not_scored():
    assert ties_at_median(*tied(0, "zeroed", 0.2)[:2]) is None
    assert ties_at_median(*tied(0, "censored", 0.3)[:2]) is None


@slow_in_float64
def test_a_fit_warns_if_ties_hide_a_term_and_not_otherwise(dtype):
    for seed in range(5):
        assert outcome(tied(seed, "zeroed", 0.42)) == (True, True, True)
        assert outcome(tied(seed, "zeroed", 0.42, signal=0)) == (True, False, False)
        assert outcome(tied(seed, "rounded", 0.4)) == (True, False, False)


@slow
def test_cross_validation_warns_if_ties_hide_a_term_and_not_otherwise(dtype):
    for seed in range(5):
        assert outcome(tied(seed, "zeroed", 0.48), select="cv") == (True, True, True)
        assert outcome(tied(seed, "zeroed", 0.48, signal=0), select="cv") == (True, False, False)
        assert outcome(tied(seed, "rounded", 0.4), select="cv") == (True, False, False)


@slow
def test_ties_are_not_blamed_for_a_term_that_cross_validation_gives_up(dtype):
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(20_000, 5)), np.array([2, -1.5, 0.1, 0, 0])
    ratings = Data(X, np.round((X @ coef + rng.standard_t(3, 20_000)) / 3), coef)
    assert outcome(ratings) == (True, False, False)
    assert outcome(ratings, select="cv") == (True, True, False)


@slow
@pytest.mark.parametrize("method", ["sbl", "map"])
def test_the_warning_names_a_column_that_the_advised_family_finds(method, dtype):
    X, y, _ = tied(0, "zeroed", 0.42)
    frame = pd.DataFrame(X).add_prefix("x")
    problem = vj.glm(frame, y, "cauchy", groups=np.arange(20) // 2)
    with pytest.warns(UserWarning, match=r"through 42% of the rows.* Column 'x0' ") as caught:
        fit = vj.fit(problem, method=method)
    assert caught[0].filename == __file__
    assert not fit.params["coef"].any()
    assert np.flatnonzero(vj.fit(vj.glm(frame, y)).params["coef"]).tolist() == [0, 1]


@slow
def test_exact_fits_barred_columns_and_jit_are_quiet(dtype):
    X, y, _ = tied(0, "zeroed", 0.42)
    flags = 1.0 * (X > 0)
    flags[:, 2] = flags[:, 0] * flags[:, 1]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Tied responses")
        warnings.simplefilter("ignore", vj.ConvergenceWarning)
        exact = vj.fit(vj.glm(flags, flags[:, :2] @ [1, 2], "cauchy"))
        barred = vj.fit(vj.glm(X, y, "cauchy", penalty_factor=np.r_[9, 9, np.ones(18)]))
        jitted = jax.jit(vj.fit)(vj.glm(X, y, "cauchy"))
    assert np.flatnonzero(exact.params["coef"]).tolist() == [0, 1]
    for empty in barred, jitted:
        assert empty.converged
        assert not empty.params["coef"].any()
