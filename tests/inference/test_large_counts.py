"""Selection where a few large counts would decide every score."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vista_jax as vj
from benchmarks.designs import SIGNALS, respond, simulate
from tests.helpers import refit, slow, slow_in_float64, support

REAL = list(range(6))


def counts(seed):
    """60 rows and 150 columns. The counts run from zero to some thousands."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 150))
    return X, respond(rng, 0.7 * X[:, REAL] @ SIGNALS, "poisson")


def model(X, y, observe=dist.Poisson):
    intercept = numpyro.sample("intercept", dist.Normal(0, 100))
    coef = numpyro.sample("coef", dist.Normal().expand(X.shape[1:]))
    numpyro.sample("y", observe(jnp.exp(intercept + X @ coef)), obs=y)


def bridged(X, y, **options):
    return vj.from_numpyro(model, X, y, sparse="coef", **options)


@slow_in_float64
def test_a_poisson_model_of_ones_own_finds_the_real_terms_and_ends_on_the_true_weights(dtype):
    exact = 0
    for X, y in map(counts, range(10)):
        fit = vj.fit(bridged(X, y), method="map")
        exact += support(fit) == REAL
        reference = refit(X, y, support(fit), "poisson")
        lower, upper = (end[np.array(support(fit))] for end in fit.interval()["coef"])
        assert fit.converged
        assert np.all(np.abs((lower + upper) / 2 - reference.params[1:]) < reference.bse[1:] / 2)
        assert_allclose(upper - lower, 2 * 1.96 * reference.bse[1:], rtol=0.1)
    assert exact >= 9


@slow
@pytest.mark.filterwarnings("ignore::vista_jax.ConvergenceWarning")
def test_so_does_its_variational_fit_with_more_widths_than_draws(dtype):
    """The widths can cancel in the largest rows, which makes a narrow valley of the objective."""
    fits = [vj.fit(bridged(*counts(seed))) for seed in range(20)]
    assert sum(bool(fit.converged) for fit in fits) >= 18
    assert sum(support(fit) == REAL for fit in fits) >= 17


@slow
def test_so_does_cross_validation():
    fits = [vj.fit(bridged(*counts(seed)), method="map", select="cv") for seed in range(6)]
    assert sum(set(REAL) <= set(support(fit)) for fit in fits) >= 5


@slow
def test_so_does_the_default_path_of_such_a_model():
    paths = [vj.path(bridged(*counts(seed)), method="map", num=20) for seed in range(6)]
    assert sum(any(support(path[i]) == REAL for i in range(20)) for path in paths) >= 5


@slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_default_path_starts_empty_and_meets_the_true_model_of_wide_data(family):
    hits = 0
    for X, y, truth in (simulate(seed, family, "wide") for seed in range(10)):
        path = vj.path(vj.glm(X, y, family))
        assert path.converged.all()
        assert not support(path[0])
        hits += ((path.params["coef"] != 0) == (truth != 0)).all(axis=1).any()
    assert hits >= 8


def test_the_counts_of_a_row_are_read_through_masks_events_and_excess_zeros():
    X, y = counts(0)
    seen, pairs = np.arange(60) % 3 > 0, np.column_stack([y, 2 * y])
    cases = [
        (y, lambda rate: dist.ZeroInflatedPoisson(0.3, rate), y),
        (np.where(seen, y, 9999), lambda rate: dist.Poisson(rate).mask(seen), y * seen),
        (pairs, lambda rate: dist.Poisson(jnp.outer(rate, jnp.ones(2))), 3 * y),
        (pairs, lambda rate: dist.Poisson(jnp.outer(rate, jnp.ones(2))).to_event(1), 3 * y),
    ]
    for values, observe, wanted in cases:
        assert_array_equal(bridged(X, values, observe=observe).poisson_counts, wanted)
    assert bridged(X, y, observe=lambda m: dist.NegativeBinomial2(m, 1.0)).poisson_counts is None


@slow
def test_damped_rows_do_not_collapse_a_variance_under_map():
    group = np.arange(160) % 20

    def mixed(X, exposure, y):
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        effects = numpyro.sample("effects", dist.Normal(0, spread).expand([20]))
        model(X, y, lambda rate: dist.Poisson(rate * exposure * jnp.exp(effects[group])))

    for rng in map(np.random.default_rng, range(5)):
        X, exposure = rng.normal(size=(160, 30)), rng.lognormal(1, 2.5, 160)
        effects = 0.3 * rng.normal(size=20)
        y = rng.poisson(exposure * np.exp(0.3 * X[:, 0] + effects[group]))
        fit = vj.fit(vj.from_numpyro(mixed, X, exposure, y, sparse="coef"), method="map")
        assert fit.converged
        assert_allclose(fit.params["spread"], effects.std(), rtol=0.25)


@slow
def test_counts_of_tens_of_millions_converge_although_the_widths_cancel(dtype):
    sets = (simulate(seed, "poisson") for seed in range(150))
    large = [data for data in sets if 1e7 < data.y.max() < 1e8]
    assert len(large) >= 10
    for X, y, coef in large:
        fit = vj.fit(bridged(X, y))
        assert fit.converged
        assert set(np.flatnonzero(coef)) <= set(support(fit))
        reference = refit(X, y, support(fit), "poisson")
        error = fit.params["coef"][np.array(support(fit))] - reference.params[1:]
        assert np.all(np.abs(error) < reference.bse[1:])
