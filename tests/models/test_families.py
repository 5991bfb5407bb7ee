import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import vista_jax as vj
from benchmarks.designs import respond, simulate
from tests.helpers import slow, support
from vista_jax.inference.draws import stratified_draws
from vista_jax.models import counts
from vista_jax.models.families import FAMILIES
from vista_jax.models.problem import Moments, Problem
from vista_jax.models.sites import unflatten
from vista_jax.models.stirling import stirling_error

FREE = {"scale": 0.3, "df": 1.5, "dispersion": -0.4, "zero_prob": -1.0}


def log_density(name, eta, y):
    scale, df, dispersion = np.exp([FREE[key] for key in ("scale", "df", "dispersion")])
    if name.startswith("zero_inflated_"):
        gate = 1 / (1 + np.exp(-FREE["zero_prob"]))
        return np.log(gate * (y == 0) + (1 - gate) * np.exp(log_density(name[14:], eta, y)))
    return {
        "normal": lambda: stats.norm.logpdf(y, eta, scale),
        "cauchy": lambda: stats.cauchy.logpdf(y, eta, scale),
        "student_t": lambda: stats.t.logpdf(y, df, eta, scale),
        "bernoulli": lambda: stats.bernoulli.logpmf(y, 1 / (1 + np.exp(-eta))),
        "poisson": lambda: stats.poisson.logpmf(y, np.exp(eta)),
        "negative_binomial": lambda: stats.nbinom.logpmf(
            y, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta))
        ),
    }[name]()


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "multinomial"])
def test_loss_matches_scipy(name, dtype, tolerance):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    eta = 2 * rng.normal(size=200)
    y = respond(rng, eta, name)
    loss = jax.jit(family.loss)(eta.astype(dtype), y.astype(dtype), FREE)
    constant = counts.saturated_loss(np, y) if family.response == "count" else 0
    np.testing.assert_allclose(
        loss + constant, -log_density(name, eta, y), atol=max(tolerance, 1e-7)
    )


def test_the_prior_is_normal_but_for_a_barrier_below_half_a_degree_of_freedom(dtype):
    scale, df = np.array([[-1], [2]], dtype), np.log(np.array([0.1, 0.5, 30], dtype))
    normal = -stats.norm.logpdf(scale, 0, 5) - stats.norm.logpdf(df, np.log(7), 1)
    ours = FAMILIES["student_t"].prior_loss({"scale": scale, "df": df})
    np.testing.assert_allclose(ours, normal + np.r_[50 * np.log(5) ** 3, 0, 0], rtol=1e-5)
    mean, sd = {"dispersion": dtype.type(-0.4)}, {"dispersion": dtype.type(2)}
    averaged = stats.norm(-0.4, 2).expect(lambda x: -stats.norm.logpdf(x, 0, 3))
    assert FAMILIES["negative_binomial"].prior_loss(mean, sd) == pytest.approx(averaged, rel=1e-5)


def test_huge_counts_keep_their_accuracy_in_float32():
    y, eta = np.float32([1e6]), np.float32([np.log(1e6) + 0.002])
    loss = counts.poisson_loss(eta, y) + counts.saturated_loss(np, y.astype(float))
    exact = -stats.poisson.logpmf(1e6, np.exp(eta.astype(float)))
    np.testing.assert_allclose(loss, exact, atol=0.01)


def test_student_t_keeps_its_accuracy_at_any_df(dtype):
    """From 1e9 on, the normal density is the more exact reference."""
    y = np.linspace(-4, 4, 9, dtype=dtype)
    for df in np.geomspace(0.1, 1e17, 19):
        free = {"scale": dtype.type(0), "df": dtype.type(np.log(df))}
        exact = stats.t.logpdf(np.float64(y), df) if df < 1e9 else stats.norm.logpdf(y)
        np.testing.assert_allclose(FAMILIES["student_t"].loss(0 * y, y, free), -exact, atol=1e-5)


@slow
def test_student_t_fits_converge_on_the_signals(dtype):
    for seed in range(60):
        X, y, coef = simulate(seed, "student_t")
        fit = vj.fit(vj.glm(X, y, "student_t"))
        assert fit.converged
        assert set(np.flatnonzero(coef)) <= set(support(fit))


@slow
def test_student_t_does_not_collapse_onto_a_few_rows(dtype):
    """With 40 rows, ten terms and a tiny df could fit eleven exactly. The true scale is 1."""
    for seed in range(100):
        X, y, _ = simulate(seed, "student_t")
        fit = vj.fit(vj.glm(X, y, "student_t", weights=np.arange(250) < 40))
        assert fit.converged
        assert fit.params["scale"] > 0.1


@slow
@pytest.mark.parametrize("method", ["sbl", "map"])
def test_a_wide_search_passes_over_supports_that_interpolate_a_few_rows(method, dtype):
    """Their likelihood is unbounded. A fit that is exact on most rows must still be found."""
    coef, false_terms = np.r_[2, -2, 2, np.zeros(97)], []
    for rng in map(np.random.default_rng, range(40)):
        X, noise = rng.normal(size=(30, 100)), rng.standard_t(4, 30)
        fit = vj.fit(vj.glm(X, X @ coef + noise, "student_t"), method=method)
        assert fit.converged
        false_terms.append(np.count_nonzero(fit.params["coef"][3:]))
    assert np.mean(false_terms) < 0.5

    fit = vj.fit(vj.glm(X, X @ coef + noise * (np.arange(30) < 3), "student_t"), method=method)
    np.testing.assert_allclose(fit.params["coef"], coef, atol=1e-3)


@slow
def test_a_stall_near_the_end_of_a_rejected_move_does_not_fail_the_fit(dtype):
    """In float32, a move that collapses the scale stalls in about 3% of these data sets."""
    stalls = 0
    for rng in map(np.random.default_rng, range(500)):
        X, noise = rng.normal(size=(14, 30)), rng.standard_t(4, 14)
        fit = jax.jit(vj.fit)(vj.glm(X, X[:, :3] @ [2, -2, 2] + noise, "student_t"))
        stalls += fit.status == vj.Status.PRECISION
    assert stalls < 5


def grid_of_map_fits(problem):
    return vj.path(problem, np.geomspace(100, 0.1, 10), method="map")


@slow
@pytest.mark.parametrize(("family", "shape"), [("student_t", (30, 100)), ("cauchy", (16, 12))])
def test_a_scale_that_collapses_at_a_given_tau_is_reported(family, shape, dtype):
    """The true scale is 1. Only the barrier at the data's precision stops a collapsed one."""
    collapses = 0
    for rng in map(np.random.default_rng, range(10)):
        X = rng.normal(size=shape)
        problem = vj.glm(X, respond(rng, X[:, :3] @ [2, -2, 2], family), family)
        path = jax.jit(grid_of_map_fits)(problem)
        tiny = path.params["scale"] < 1e-3
        assert path.converged[0]
        assert not np.any(path.converged & tiny)
        collapses += np.any(tiny & (path.status == vj.Status.COLLAPSED))
    assert collapses >= 3


@pytest.mark.parametrize("family", ["student_t", "cauchy"])
@slow
def test_a_scale_that_collapses_onto_tied_responses_is_reported(family, dtype):
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(250) % 2, rng.normal(size=(250, 9))]
    latent = X[:, 1:4] @ [1, -1, 1] + rng.normal(size=250)
    censored, by_group = np.maximum(latent, 1.5), 5 * X[:, 0] + np.round(latent / 5)
    for y in censored, by_group:
        with pytest.warns(vj.ConvergenceWarning, match="responses tie"):
            fit = vj.fit(vj.glm(X, y, family))
        assert fit.status == vj.Status.COLLAPSED
        assert not fit.converged
        assert fit.params["scale"] < 1e-3


@slow
@pytest.mark.parametrize("family", ["student_t", "cauchy"])
def test_ties_and_exact_fits_that_inform_are_no_collapse(family, dtype):
    """One response is wild. Five ratings are fewer than the coefficients, but leave a scale."""
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(250, 10)), np.r_[np.full(6, 0.5), np.zeros(4)]
    ratings = np.clip(np.round(3 + X @ coef + 0.4 * rng.normal(size=250)), 1, 5)
    rated, exact = (
        jax.jit(vj.fit)(vj.glm(X, np.r_[99, y[1:]], family)) for y in (ratings, X @ coef)
    )
    assert rated.converged
    assert support(rated) == list(range(6))
    assert exact.converged or (dtype == np.float32 and exact.status == vj.Status.PRECISION)
    np.testing.assert_allclose(exact.params["coef"], coef, atol=1e-5)


@slow
def test_enough_rows_outweigh_the_barrier_on_a_low_df():
    X, _, coef = simulate(0)
    noise = np.random.default_rng(0).standard_t(0.4, 250)
    fit = vj.fit(vj.glm(X, X @ coef + noise, "student_t"))
    assert fit.params["df"] == pytest.approx(stats.t.fit(noise, 0.4, loc=0, scale=1)[0], rel=0.15)


@pytest.mark.parametrize("family", ["normal", "poisson", "zero_inflated_negative_binomial"])
def test_expected_misfit_matches_many_draws(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 5))
    problem = vj.glm(X, respond(rng, X[:, 0], family), family)
    size = problem.start.size
    moments = Moments(
        *(unflatten(problem.sites, v) for v in (0.2 * rng.normal(size=size), np.full(size, 0.1)))
    )

    @jax.jit
    def compare():
        noise = stratified_draws(jax.random.key(0), problem.sparsity.penalised, 20_000, jnp.float64)
        sampled = Problem.expected_misfit(
            problem, moments, jax.vmap(lambda z: unflatten(problem.sites, z))(noise)
        )
        return problem.misfit(moments.mean), problem.expected_misfit(moments, {}), sampled

    at_mean, closed, sampled = map(float, compare())
    assert closed - at_mean == pytest.approx(sampled - at_mean, rel=0.03)


def test_the_stirling_error_has_the_derivatives_of_the_log_factorial():
    x, slope = np.geomspace(0.01, 100, 30), jax.grad(stirling_error)
    first, second = jax.jit(jax.vmap(jax.value_and_grad(slope)))(x)
    np.testing.assert_allclose(first, special.digamma(x + 1) - np.log(x) - 0.5 / x, atol=1e-9)
    np.testing.assert_allclose(second, special.polygamma(1, x + 1) - 1 / x + 0.5 / x**2, atol=1e-9)
