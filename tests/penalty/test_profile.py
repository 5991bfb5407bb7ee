import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, stats

from vista_jax import penalty

PRIORS = {
    "default": (lambda: None, stats.halfcauchy()),
    "half_cauchy": (lambda: dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    "exponential": (lambda: dist.Exponential(0.5), stats.expon(scale=2)),
    "half_normal": (lambda: dist.HalfNormal(1.5), stats.halfnorm(scale=1.5)),
}
SIZES, TAU = np.array([0.0, 0.01, 0.3, -2.0, 400.0]), 5.0


@pytest.mark.parametrize("name", PRIORS)
def test_profile_matches_numerical_minimisation(name, dtype):
    make, reference = PRIORS[name]
    both = jax.jit(
        lambda x: [f(x, TAU, make()) for f in (penalty.optimal_lam, penalty.profiled_penalty)]
    )
    for x, lam, value in zip(SIZES, *both(SIZES.astype(dtype)), strict=True):
        best = optimize.minimize_scalar(
            lambda t, x=x: TAU * abs(x) * np.exp(t) - t - reference.logpdf(np.exp(t)), (-3, 0)
        )
        np.testing.assert_allclose([lam, value], [np.exp(best.x), best.fun], rtol=2e-5)


@pytest.mark.parametrize("name", PRIORS)
def test_derivatives_match_autodiff_and_differences(name):
    prior, x = PRIORS[name][0](), np.array([0.05, 0.3, 2.0])
    value = jax.jit(lambda x: penalty.profiled_penalty(x, TAU, prior))
    slope, bend = jax.jit(
        lambda x: (penalty.profiled_slope(x, TAU, prior), penalty.profiled_curvature(x, TAU, prior))
    )(x)
    np.testing.assert_allclose(slope, (value(x + 1e-6) - value(x - 1e-6)) / 2e-6, rtol=1e-6)
    np.testing.assert_allclose(bend, jax.jit(jax.vmap(jax.grad(jax.grad(value))))(x), rtol=1e-7)


def test_curvature_is_the_corrected_lemma():
    assert penalty.profiled_curvature(0.3, 5.0) == pytest.approx(-4.065, abs=1e-3)


@pytest.mark.parametrize(
    ("tau", "least_at_zero"), [(0.5, True), (1, True), (2, False), (10, False)]
)
def test_estimate_is_continuous_only_for_small_tau(tau, least_at_zero):
    x = np.linspace(0, 5, 501)
    assert (np.argmin(x + penalty.profiled_slope(x, float(tau))) == 0) == least_at_zero


@pytest.mark.parametrize("location", [0.0, 0.2, -3.0])
def test_divergences_match_quadrature(location, dtype):
    scale, lam, tau = 0.4, 0.7, 3.0
    q, p = stats.laplace(location, scale), stats.laplace(0, 1 / (tau * lam))
    exact = integrate.quad(
        lambda x: q.pdf(x) * (q.logpdf(x) - p.logpdf(x)), -25, 25, points=[0, location]
    )[0]
    arguments = np.array([location, scale, lam, tau], dtype)
    assert penalty.laplace_kl(*arguments) == pytest.approx(exact, abs=1e-5)
    assert -1e-5 <= penalty.nonsmooth_kl(*arguments) - exact <= tau * lam * scale + 1e-5
    cross = -stats.norm(location, scale).expect(stats.norm(lam, tau).logpdf)
    assert penalty.normal_cross_entropy(*arguments) == pytest.approx(cross, abs=1e-5)
