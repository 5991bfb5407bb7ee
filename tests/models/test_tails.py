"""The interval of Student's `scale`, beside its posterior summed over a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import vista_jax as vj
from tests.helpers import slow, support

GROUPS = 5


def grouped(seed, df, rows=100):
    """The real columns are indicators, so the exact posterior factorises over the groups."""
    rng = np.random.default_rng(seed)
    group, X = np.arange(rows) % GROUPS, rng.normal(size=(rows, 20))
    X[:, : GROUPS - 1] = group[:, None] == np.arange(1, GROUPS)
    noise = rng.standard_t(df, rows)
    return X, 10.0 * group + noise, noise.reshape(-1, GROUPS).T


def exact_ends(groups):
    """Integrates over each group's centre. The scale's prior is so wide that it is left out."""
    reach = 20 / np.sqrt(groups.size)
    log_df, log_scale = np.linspace(-2, 8, 101), np.linspace(-reach, reach, 81)
    df, scale = np.exp(log_df)[:, None], np.exp(log_scale)
    prior = stats.norm.logpdf(log_df, np.log(7)) - 50 * np.maximum(np.log(0.5) - log_df, 0) ** 3
    mass = prior[:, None] + groups.size * stats.t.logpdf(0, df, scale=scale)
    for group in groups:
        falls = [
            np.log1p((group - centre) ** 2 / (df * scale**2)[..., None]).sum(axis=-1)
            for centre in np.median(group) + reach * np.linspace(-1, 1, 41)
        ]
        mass += logsumexp(-(df + 1) / 2 * np.array(falls), axis=0)
    share = np.exp(logsumexp(mass, axis=0) - logsumexp(mass))
    return np.interp([0.025, 0.975], np.cumsum(share) - share / 2, log_scale)


def assert_near_exact(fit, groups, share):
    assert fit.converged
    assert support(fit) == list(range(GROUPS - 1))
    exact = exact_ends(groups)
    assert_allclose(np.log(fit.interval()["scale"]), exact, atol=share * np.ptp(exact), rtol=0)


@slow
@pytest.mark.parametrize("df", [1, 4, 1000])
def test_the_ends_match_the_exact_posterior(df, dtype):
    for seed in range(3):
        X, y, groups = grouped(seed, df)
        fit = vj.fit(vj.glm(X, y, "student_t"))
        assert fit.interval()["scale"][0].dtype == dtype
        assert_near_exact(fit, groups, 0.08)


@slow
def test_a_narrow_scale_is_still_skewed_while_df_is_uncertain(dtype):
    X, y, groups = grouped(0, 1000, rows=1000)
    assert_near_exact(vj.fit(vj.glm(X, y, "student_t")), groups, 0.03)


@slow
@pytest.mark.parametrize("size", [1e3, 1e8, 1e15])
def test_a_far_outlier_lowers_the_scale_as_it_does_in_the_exact_posterior(size, dtype):
    X, y, groups = grouped(0, 4)
    y[0] = groups[0, 0] = size
    assert_near_exact(vj.fit(vj.glm(X, y, "student_t")), groups, 0.15)


@slow
def test_the_scale_is_conditional_on_the_selection_however_wide_the_zeros_are():
    X, y, groups = grouped(0, 4)
    path = vj.path(vj.glm(X, y, "student_t"))
    last = np.flatnonzero(np.count_nonzero(path.params["coef"], axis=1) == GROUPS - 1)[-1]
    assert_near_exact(path[last], groups, 0.08)
