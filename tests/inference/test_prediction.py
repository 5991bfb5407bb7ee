"""Predictive intervals, and the draws behind them."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vista_jax as vj
from benchmarks.designs import respond, simulate
from tests.helpers import slow, slow_in_float64
from vista_jax.models.families import FAMILIES

DRAWS = 20_000
COUNTS = [name for name, family in FAMILIES.items() if family.response == "count"]


@pytest.mark.parametrize("family", COUNTS)
@slow_in_float64
def test_counts_are_drawn_from_their_distribution_at_any_mean(family, dtype):
    means, inflated = np.array([0.3, 40, 9e3, 2e4, 1e7, 1e9, 1e10]), "zero" in family
    params = {"dispersion": np.array(0.01, dtype), "zero_prob": np.array(0.3, dtype)}

    @jax.jit
    def draw(predictor):
        sampled = FAMILIES[family].distribution(predictor, params)
        return sampled.sample(jax.random.key(0), (DRAWS,)), jax.numpy.exp(predictor)

    draws, means = (np.asarray(part, float) for part in draw(np.log(means).astype(dtype)))
    base = stats.poisson(means) if "poisson" in family else stats.nbinom(100, 100 / (100 + means))
    points = base.ppf(np.array([[0.025], [0.25], [0.5], [0.75], [0.975]]))
    wanted = 0.3 * inflated + (1 - 0.3 * inflated) * base.cdf(points)
    gaps = np.mean(draws[:, None] <= points, axis=0) - wanted
    assert np.all(draws == np.round(draws))
    assert np.all(np.abs(gaps) < 4 * np.sqrt(wanted * (1 - wanted) / DRAWS))


def test_a_mean_that_is_not_finite_gives_a_count_that_is_not(dtype):
    predictor = np.array([np.inf, np.nan], dtype)

    @jax.jit
    def draw(predictor):
        return FAMILIES["poisson"].distribution(predictor, {}).sample(jax.random.key(0), (20,))

    np.testing.assert_array_equal(draw(predictor), np.tile(predictor, (20, 1)))


def misses(family, level, strength, sets=8):
    """The shares of new responses below and above their 90% interval, and on or beyond its ends."""
    shares = []
    for seed in range(sets):
        (X, _, coef), new = simulate(seed), simulate(100 + seed).X
        rng = np.random.default_rng(seed)
        y, fresh = (respond(rng, level + strength * part @ coef, family) for part in (X, new))
        fit = vj.fit(vj.glm(X, y, family))
        lower, upper = map(np.asarray, fit.predict_interval(new, 0.9, num_samples=400))
        shares.append([fresh < lower, fresh > upper, fresh <= lower, fresh >= upper])
    return np.mean(shares, axis=(0, 2))


@slow
@pytest.mark.parametrize("family", ["normal", "cauchy", "student_t", *COUNTS])
def test_intervals_leave_their_share_of_new_responses_on_each_side(family, dtype):
    """A count can equal an end, so the share lies between those without and with the ties."""
    shares = misses(family, level=3, strength=0.2)
    assert np.all(shares[:2] < 0.07)
    assert np.all(shares[2:] > 0.03)


@slow
def test_so_they_do_for_poisson_counts_in_the_billions():
    assert misses("poisson", level=21, strength=0.1, sets=24) == pytest.approx(0.05, abs=0.01)


@slow
def test_and_for_negative_binomial_counts_beyond_32_bit_integers():
    """The noise hides most of these signals, which adds about 0.01 to the share above."""
    with jax.enable_x64(False):
        assert misses("negative_binomial", level=21, strength=0.1) == pytest.approx(0.05, abs=0.02)


def test_an_offset_whose_rows_are_labelled_differently_draws_a_warning():
    X, y, _ = simulate(0)
    X, offset = pd.DataFrame(X), pd.Series(np.linspace(0, 9, 250))
    fit = vj.fit(vj.glm(X, y + offset, offset=offset))
    with warnings.catch_warnings(action="error"):
        by_position = fit.predict(X[::-1], offset=offset.to_numpy())
        fit.predict(X[::-1], offset=offset[::-1])
    with pytest.warns(UserWarning, match="indexes of X and offset differ") as caught:
        np.testing.assert_array_equal(fit.predict(X[::-1], offset=offset), by_position)
    assert caught[0].filename == __file__


def test_the_number_of_draws_is_checked_and_no_rows_give_no_intervals():
    X, y, _ = simulate(0)
    fit = vj.fit(vj.glm(X, y))
    for count in 0, 1e3:
        with pytest.raises(ValueError, match="num_samples must be a Python integer"):
            fit.predict_interval(X, num_samples=count)
    with pytest.raises(ValueError, match=r"for 250 rows needs about 4,000,000\.0 GB.*in batches"):
        fit.predict_interval(X, num_samples=10**12)
    assert np.shape(fit.predict_interval(X[:0])) == (2, 0)
