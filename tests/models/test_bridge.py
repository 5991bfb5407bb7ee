import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import simulate
from examples import numpyro_model
from tests.helpers import refit, slow, support


@slow
@pytest.mark.parametrize(("method", "atol"), [("sbl", 3e-3), ("map", 1e-3)])
def test_a_numpyro_regression_is_the_glm(method, atol):
    X, y, _ = simulate(0)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    ours = vj.fit(vj.glm(X, y), method=method)
    problem = vj.from_numpyro(peers.regression, X, y, "normal", sparse="coef")
    theirs = vj.fit(problem, method=method)
    assert support(ours) == support(theirs) == [0, 1, 2, 3, 4, 5]
    assert ours.tau == pytest.approx(float(theirs.tau), rel=0.02)
    for name in ours.params:
        assert_allclose(theirs.params[name], ours.params[name], atol=atol)
        assert_allclose(theirs.interval()[name], ours.interval()[name], atol=3 * atol)


def test_random_intercepts():
    exact = covered = 0
    for seed in range(12):
        data = numpyro_model.simulate(seed)
        fit = vj.fit(vj.from_numpyro(numpyro_model.model, *data, sparse="coef"))
        lower, upper = fit.interval()["spread"]
        exact, covered = exact + (support(fit) == [0, 1, 2, 3]), covered + (lower < 0.7 < upper)
    assert exact >= 11
    assert covered >= 10


@slow
def test_map_says_when_a_variance_collapses():
    problem = vj.from_numpyro(numpyro_model.model, *numpyro_model.simulate(0, 0.0), sparse="coef")
    with pytest.warns(vj.ConvergenceWarning, match="collapsed"):
        assert vj.fit(problem, method="map").status == vj.Status.COLLAPSED


@slow
def test_several_sparse_sites_a_matrix_and_constraints(tmp_path):
    def model(X, kind, y):
        matrix = numpyro.sample("matrix", dist.Normal().expand([6, 2]).to_event(2))
        with numpyro.plate("outcome", 2):
            shift = numpyro.sample("shift", dist.Normal())
        share = numpyro.sample("share", dist.Dirichlet(jnp.ones(3)))
        scale = numpyro.sample("scale", dist.Uniform(0.1, 5))
        numpyro.sample("kind", dist.Categorical(share), obs=kind)
        numpyro.sample("y", dist.Normal(X @ matrix + shift, scale).to_event(1), obs=y)

    rng, truth = np.random.default_rng(0), np.zeros((6, 2))
    X, kind, truth[1, 0], truth[4, 1] = rng.normal(size=(300, 6)), np.arange(300) % 4 % 3, 1, -2
    y = X @ truth + [0, 3] + rng.normal(size=(300, 2))
    vj.save(
        tmp_path / "fit", vj.fit(vj.from_numpyro(model, X, kind, y, sparse=["matrix", "shift"]))
    )
    fit = vj.load(tmp_path / "fit")
    assert_allclose(fit.params["matrix"], truth, rtol=0.15)
    assert_allclose(fit.params["shift"], [0, 3], rtol=0.1)
    assert_allclose(fit.params["share"], [0.5, 0.25, 0.25], atol=0.01)
    assert np.ptp(np.array(fit.interval()["share"])[:, 0]) == pytest.approx(
        3.92 * (0.25 / 300) ** 0.5, rel=0.1
    )
    assert vj.to_arviz(fit, jax.random.key(0))["posterior"]["shift"].dims[-1] == "outcome"


@slow
def test_the_reusable_priors_in_a_model_of_ones_own():
    graph = vj.Graph.from_adjacency(np.eye(25, k=1) + np.eye(25, k=-1))
    trend, field = (
        p.sample(jax.random.key(i))
        for i, p in enumerate([vj.AR1(1.0, 0.8, 10), vj.CAR(1.0, 0.8, graph)])
    )

    def model(X, graph, y):
        coef = numpyro.sample("coef", dist.Normal().expand([50]))
        correlation = numpyro.sample("correlation", dist.Beta(2, 2))
        trend = numpyro.sample("trend", vj.AR1(1.0, correlation, 10))
        field = numpyro.sample(
            "field", vj.CAR(numpyro.sample("scale", dist.HalfNormal(2)), 0.8, graph)
        )
        numpyro.sample("y", dist.Normal(X @ coef + (trend[:, None] + field).ravel()), obs=y)

    X, y, _ = simulate(0)
    fit = vj.fit(
        vj.from_numpyro(model, X, graph, y + (trend[:, None] + field).ravel(), sparse="coef")
    )
    assert support(fit) == [0, 1, 2, 3, 4, 5]
    assert np.corrcoef(fit.params["field"], field)[0, 1] > 0.9


@slow
def test_a_flat_direction_does_not_carry_a_model_into_rounding_error(dtype):
    """At a huge concentration NumPyro's density is noise. The reference is a Poisson fit."""

    class Noisy(dist.NegativeBinomial2):
        """A subclass keeps NumPyro's own arithmetic."""

    def model(X, y):
        coef = numpyro.sample("coef", dist.Laplace().expand([X.shape[1]]))
        mean = jnp.exp(numpyro.sample("intercept", dist.Normal(0, 10)) + X @ coef)
        concentration = numpyro.sample("concentration", dist.LogNormal(0, 3))
        numpyro.sample("y", Noisy(mean, concentration), obs=y)

    for seed in range(60):
        X, rng = simulate(seed).X[:, :10], np.random.default_rng(seed)
        y = rng.poisson(np.exp(seed % 3 - 1 + X[:, :2] @ [1.0, -1.0])).astype(float)
        fit = vj.fit(vj.from_numpyro(model, X, y, sparse="coef"))
        assert fit.converged
        reference = refit(X, y, support(fit), "poisson")
        assert {0, 1} <= set(support(fit))
        assert np.all(np.abs(fit.params["coef"][:2] - reference.params[1:3]) < reference.bse[1:3])


@slow
def test_a_plain_loss():
    def loss(params, X, y):
        eta = X @ params["coef"] + params["bias"]
        return jnp.sum(jnp.logaddexp(0, eta) - y * eta)

    X, y, _ = simulate(0, "bernoulli")
    start, mask = {"coef": np.zeros(50), "bias": 0.0}, {"coef": True, "bias": False}
    fit = vj.fit(vj.from_loss(loss, start, X, y, mask=mask), method="map")
    assert support(fit) == [0, 1, 2, 3, 4, 5]
    gradient = jax.grad(loss)(fit.params, X, y)["coef"]
    assert_allclose(
        gradient[:6], -(fit.tau * fit.lam["coef"] * np.sign(fit.params["coef"]))[:6], atol=1e-4
    )
    reference = refit(X, y, range(6), "bernoulli")
    assert np.all(np.abs(fit.params["coef"][:6] - reference.params[1:]) < 1.5 * reference.bse[1:])


@pytest.mark.parametrize("inflated", [False, True])
@pytest.mark.parametrize(("kind", "classifies"), [("Bernoulli", True), ("Poisson", False)])
def test_the_distribution_and_not_its_excess_zeros_makes_a_classifier(kind, classifies, inflated):
    """Both observe only zeros and ones."""

    def model(y):
        response = getattr(dist, kind)(jax.nn.sigmoid(numpyro.sample("coef", dist.Normal())))
        if inflated:
            response = dist.ZeroInflatedDistribution(response, gate=0.2)
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", response, obs=y)

    assert vj.from_numpyro(model, np.arange(6) % 2, sparse="coef").classifies == classifies
