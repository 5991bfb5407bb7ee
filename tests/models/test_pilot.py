"""The second start of the search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import simulate
from benchmarks.scoring import automatic, score
from tests.helpers import slow, slow_in_float64
from vista_jax.models.sites import unflatten

ZIP = "zero_inflated_poisson"


@jax.jit
def pilot(problem):
    price = jnp.full_like(problem.start, np.log(100) + 2 * np.log(1000))
    return unflatten(problem.sites, problem.pilot(price))


@slow_in_float64
def test_it_finds_the_support_among_excess_zeros(dtype):
    found = []
    for seed in range(30):
        X, y, coef = simulate(seed, ZIP, "wide")
        ours = np.asarray(pilot(vj.glm(X, y, ZIP))["coef"])
        found.append(np.abs(ours - coef).max() < 1)
    assert np.mean(found) >= 0.85


@slow_in_float64
def test_the_fewest_counts_give_a_finite_pilot(dtype):
    X = simulate(0, design="wide").X
    for counts in [1], [1, 1, 1], [1, 2, 10**6], [7] * 99:
        start = pilot(vj.glm(X, np.pad(counts, (0, 100 - len(counts))), ZIP))
        assert all(np.isfinite(values).all() for values in start.values())
        assert np.count_nonzero(start["coef"]) <= len(counts) // 2


@slow_in_float64
def test_it_finds_the_signals_among_outliers(dtype):
    found = []
    for seed in range(30):
        X, y, coef = simulate(seed, "cauchy", "wide")
        ours = np.asarray(pilot(vj.glm(X, y, "cauchy"))["coef"])
        found.append(np.all((ours * coef)[coef != 0] > 0))
    assert np.mean(found) >= 0.85


@slow
@pytest.mark.parametrize("family", [ZIP, "cauchy"])
def test_weighted_sparse_rows_give_the_pilot_of_the_repeated_rows(dtype, family):
    X, y, _ = simulate(1, family, "wide")
    weights = np.minimum(np.arange(100) % 10, 1) + (np.arange(100) % 7 == 0)
    ours = pilot(vj.glm(scipy.sparse.csr_array(X), y, family, weights=weights))
    theirs = pilot(vj.glm(np.repeat(X, weights, axis=0), np.repeat(y, weights), family))
    assert np.any(theirs["coef"] != 0)
    for name in "coef", "intercept":
        assert_allclose(ours[name], theirs[name], atol=1e-3 if dtype == np.float32 else 1e-9)


@slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_large_counts_do_not_lead_a_wide_search_astray(family):
    assert score(automatic, family, "wide", range(30))["exact support"] >= 0.85


@slow
@pytest.mark.parametrize("family", [ZIP, "cauchy"])
def test_nor_do_excess_zeros_or_outliers(family):
    assert score(automatic, family, "wide", range(30))["exact support"] >= 0.85


@slow
def test_large_counts_do_not_lead_cross_validation_astray():
    missed = []
    for seed in range(6):
        X, y, coef = simulate(seed, "poisson", "wide")
        fit = vj.fit(vj.glm(X, y, "poisson"), select="cv")
        missed.append(fit.params["coef"][coef != 0] == 0)
    assert np.mean(missed) < 0.2
