"""The intervals of `dispersion` and `zero_prob`, beside their posteriors summed over a grid."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import simulate
from tests.helpers import slow, slow_in_float64, support

NB, ZIP, ZINB = "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"


def counts(seed, dispersion=0.0, zero_prob=0.0, level=0.0, copies=1):
    """Only the first column matters, and it is binary, so the exact posterior factorises."""
    X, rng = np.tile(simulate(seed).X, (copies, 1)), np.random.default_rng(seed + 1)
    X[:, 0] = X[:, 0] > 0
    frailty = rng.gamma(1 / dispersion, dispersion, len(X)) if dispersion else 1
    y = rng.poisson(np.exp(level + 1.5 * X[:, 0]) * frailty) * (rng.random(len(X)) > zero_prob)
    return X, y.astype(float)


def exact_ends(X, y, family):
    log_dispersion = np.linspace(-14, 2, {NB: 1601, ZINB: 161, ZIP: 1}[family])
    logit = np.linspace(-14, 1.5, 156) if family != NB else np.array([-30.0])
    size, gate = np.exp(-log_dispersion)[:, None, None], expit(logit)[:, None, None]
    mass = stats.norm.logpdf(log_dispersion, 0, 3) + stats.norm.logpdf(logit, -1, 2.5)[:, None]
    for group in y[X[:, 0] == 0], y[X[:, 0] == 1]:
        mean = group.mean() * np.exp(np.linspace(-0.6, 1.2, 121))[:, None]
        values, repeats = np.unique(np.append(group, 0), return_counts=True)
        plain = stats.nbinom.logpmf(values, size, size / (size + mean))
        zeros = (repeats[0] - 1) * np.log(gate + (1 - gate) * np.exp(plain[..., 0]))
        others = plain[..., 1:] @ repeats[1:] + repeats[1:].sum() * np.log1p(-gate)
        mass = mass + logsumexp(zeros + others, axis=2)

    def ends(nodes, axis):
        share = np.exp(logsumexp(mass, axis) - logsumexp(mass))
        return np.interp([0.025, 0.975], np.cumsum(share) - share / 2, nodes)

    return {"dispersion": np.exp(ends(log_dispersion, 0)), "zero_prob": expit(ends(logit, 1))}


@pytest.mark.parametrize(
    "family", [NB, pytest.param(ZIP, marks=slow), pytest.param(ZINB, marks=slow)]
)
@slow_in_float64
def test_the_ends_match_the_exact_posterior_near_zero_and_away_from_it(family, dtype):
    dispersions = [0, 0.1, 0.5] if family != ZIP else [0]
    for dispersion in dispersions:
        for zero_prob in [0, 0.05, 0.3] if family != NB else [0]:
            for seed in range(3):
                X, y = counts(seed, dispersion, zero_prob)
                fit, exact = vj.fit(vj.glm(X, y, family)), exact_ends(X, y, family)
                assert fit.converged
                assert support(fit) == [0]
                for name in exact.keys() & fit.params.keys():
                    ends = np.array(fit.interval()[name])
                    assert ends.dtype == dtype
                    assert_allclose(ends, exact[name], atol=0.15 * np.ptp(exact[name]), rtol=0)


@slow_in_float64
def test_draws_follow_the_marginal_and_the_estimate_stays_the_stationary_point(dtype):
    fit = vj.fit(vj.glm(*counts(0), NB))
    draws = fit.sample(jax.random.key(0), 20_000)["dispersion"]
    assert_allclose(np.quantile(draws, [0.025, 0.975]), fit.interval()["dispersion"], rtol=0.1)
    centre = np.exp(np.mean(np.log(fit.interval(kind="variational")["dispersion"])))
    assert fit.params["dispersion"] == pytest.approx(centre)


@slow
def test_the_dispersion_is_conditional_on_the_selection_however_wide_the_zeros_are():
    X, y = counts(0, 0.5, level=1.0)
    problem, exact = vj.glm(X, y, NB), exact_ends(X, y, NB)["dispersion"]
    path = vj.path(problem)
    last = np.flatnonzero(np.count_nonzero(path.params["coef"], axis=1) == 1)[-1]
    assert support(path[last]) == [0]
    assert_allclose(path[last].interval()["dispersion"], exact, atol=0.05 * np.ptp(exact), rtol=0)


@slow
def test_a_narrow_posterior_is_left_normal_and_is_still_right():
    X, y = counts(0, 0.5, level=3.0, copies=4)
    ends = vj.fit(vj.glm(X, y, NB)).interval()["dispersion"]
    exact = exact_ends(X, y, NB)["dispersion"]
    assert np.ptp(np.log(ends)) < 0.39
    assert_allclose(ends, exact, atol=0.15 * np.ptp(exact))


@slow
def test_a_numpyro_model_has_no_marginals_but_its_upper_end_stays_in_reach():
    for seed in range(5):
        X, y = counts(seed)
        fit = vj.fit(vj.from_numpyro(peers.regression, X, y, NB, sparse="coef"))
        ratio = fit.interval()["dispersion"][1] / exact_ends(X, y, NB)["dispersion"][1]
        assert 0.9 < ratio < 3
