"""The densities that a NumPyro model's counts are fitted with. SciPy is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import refit, slow, support
from vista_jax.models.count_densities import without_cancellation

TRIALS = 2**22


def negative_binomials(failures):
    def reference(mean):
        return stats.nbinom(failures, failures / (failures + mean))

    return {
        f"mean-{failures}": (lambda m: dist.NegativeBinomial2(m, failures), reference),
        f"gamma-{failures}": (lambda m: dist.GammaPoisson(failures, failures / m), reference),
        f"logits-{failures}": (
            lambda m: dist.NegativeBinomialLogits(failures, jnp.log(m / failures)),
            reference,
        ),
    }


def binomial(mean):
    return stats.binom(TRIALS, mean / TRIALS)


# By name: NumPyro's distribution with a given mean, and SciPy's.
FAMILIES = {
    "poisson": (dist.Poisson, stats.poisson),
    **negative_binomials(0.5),
    **negative_binomials(1e6),
    "probs": (
        lambda m: dist.NegativeBinomialProbs(1e6, m / (m + 1e6)),
        negative_binomials(1e6)["mean-1000000.0"][1],
    ),
    "binomial-probs": (lambda m: dist.Binomial(TRIALS, m / TRIALS), binomial),
    "binomial-logits": (
        lambda m: dist.Binomial(TRIALS, logits=jnp.log(m / (TRIALS - m))),
        binomial,
    ),
}
families = pytest.mark.parametrize(("make", "reference"), FAMILIES.values(), ids=FAMILIES)


def log_prob(distribution, y):
    return without_cancellation(distribution).log_prob(y)


@families
def test_densities_and_their_slopes_hold_at_any_count(make, reference, dtype):
    """In float32, NumPyro's own are out by 0.1 or more at the largest counts."""
    mean = np.repeat([0.25, 3, 100, 2.0**14, 2.0**20], 8)
    y = reference(mean).rvs(random_state=0)
    value, slope = jax.jit(
        lambda m: jax.jvp(lambda m: log_prob(make(m), y), (m,), (jnp.ones_like(m),))
    )(mean)
    close = 5e-3 if dtype == np.float32 else 1e-7
    assert value.dtype == dtype
    assert_allclose(value, reference(mean).logpmf(y), atol=close, rtol=0)
    # The score of an exponential family's mean, in standard errors.
    sd = reference(mean).std()
    assert_allclose(slope * sd, (y - mean) / sd, atol=close, rtol=0)


@families
def test_a_mean_of_zero_allows_only_zero_and_no_mean_allows_a_negative_count(make, reference):
    with numpyro.validation_enabled(False):
        value = log_prob(make(jnp.array([0.0, 0, 2, 2])), np.array([0, 3, -1, np.nan]))
    assert_allclose(value[0], 0, atol=1e-8)
    assert not value[1] > -700
    assert np.all(value[2:] == -np.inf)


def test_rows_without_exposure_or_trials_add_nothing(dtype):
    def total(eta, size, y):
        both = dist.Poisson(size * jnp.exp(eta)), dist.Binomial(size, logits=eta)
        return sum(log_prob(family, y).sum() for family in both)

    value, slope = jax.value_and_grad(total)(0.0, np.array([0, 4]), np.array([0, 3]))
    assert_allclose(value, stats.poisson.logpmf(3, 4) + stats.binom.logpmf(3, 4, 0.5), rtol=1e-5)
    assert_allclose(slope, (3 - 4) + (3 - 2), atol=1e-5)


def test_a_binomial_that_is_nearly_certain_stays_finite_within_its_trials(dtype):
    with numpyro.validation_enabled(False):
        family = dist.Binomial(5, logits=np.array([900.0, 900, -900, 0]))
        value = log_prob(family, np.array([5, 0, 1, 6]))
    assert_allclose(value, [0, -4500, np.log(5) - 900, -np.inf], rtol=1e-5, atol=1e-5)


def test_masks_plates_events_and_excess_zeros_keep_their_meaning(dtype):
    mean, y, seen = 2.0**20, np.array([0, 2**20 + 700, 2**20 - 300]), np.array([False, True, True])
    plain, exact = dist.Poisson(mean).expand([3]), stats.poisson.logpmf(y, mean)
    inflated = np.where(y == 0, np.log(0.2), np.log(0.8) + exact)
    for wrapped, expected in [
        (plain.mask(seen), exact * seen),
        (plain.mask(seen).to_event(1), exact @ seen),
        (dist.ZeroInflatedPoisson(0.2, mean), inflated),
        (dist.ZeroInflatedDistribution(plain, gate_logits=np.log(0.25)), inflated),
    ]:
        before = wrapped.log_prob(y)
        assert_allclose(log_prob(wrapped, y), expected, atol=1e-3)
        assert np.array_equal(wrapped.log_prob(y), before)


def test_a_subclass_keeps_its_own_density():
    class Positive(dist.Poisson):
        def log_prob(self, value):
            return super().log_prob(value) - jnp.log(-jnp.expm1(-self.rate))

    expected = stats.poisson.logpmf(2, 1.5) - stats.poisson.logsf(0, 1.5)
    assert_allclose(log_prob(Positive(1.5).expand([1]), np.array([2])), expected)


def model(X, y, family):
    coef = numpyro.sample("coef", dist.Normal().expand(X.shape[1:]))
    eta = numpyro.sample("intercept", dist.Normal(0, 10)) + X @ coef
    if family == "negative_binomial":
        concentration = numpyro.sample("concentration", dist.LogNormal(0, 5))
        response = dist.NegativeBinomial2(jnp.exp(eta), concentration)
    elif family == "poisson":
        response = dist.Poisson(jnp.exp(eta))
    else:
        response = dist.Binomial(TRIALS, logits=eta - np.log(TRIALS))
    numpyro.sample("y", response, obs=y)


@pytest.mark.parametrize(
    ("family", "level"),
    [
        ("poisson", 1e5),
        pytest.param("negative_binomial", 1e3, marks=slow),
        pytest.param("binomial", 1e3, marks=slow),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)], indirect=True)
def test_fits_of_large_poisson_counts_converge_on_the_real_terms(family, level, dtype):
    """So many trials, or so little dispersion, make the other two families Poisson as well."""
    for seed in range(12):
        X, rng = simulate(seed).X[:, :10], np.random.default_rng(seed)
        y = rng.poisson(level * np.exp(X[:, :2] @ [0.6, -0.5])).astype(float)
        fit = vj.fit(vj.from_numpyro(model, X, y, family, sparse="coef"))
        assert fit.converged
        assert {0, 1} <= set(support(fit))
        reference = refit(X, y, support(fit), "poisson")
        assert np.all(np.abs(fit.params["coef"][:2] - reference.params[1:3]) < reference.bse[1:3])
