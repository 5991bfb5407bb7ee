import chex
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import FAMILIES, respond, simulate
from tests.helpers import refit, slow, slow_in_float64, support

X, Y, _ = simulate(0)


@pytest.mark.parametrize("method", ["sbl", pytest.param("map", marks=slow)])
def test_passes_through_the_true_support_near_least_squares(method):
    hits = 0
    for X, y, truth in map(simulate, range(20)):
        coef, real = np.asarray(vj.path(vj.glm(X, y), method=method).params["coef"]), truth != 0
        exact, reference = ((coef != 0) == real).all(axis=1), refit(X, y, real)
        hits += exact.any()
        assert np.all(np.abs(coef[exact][:, real] - reference.params[1:]) < reference.bse[1:] / 2)
    assert hits >= 19


@pytest.mark.parametrize(
    "family", [f if f == "normal" else pytest.param(f, marks=slow) for f in FAMILIES]
)
def test_starts_empty_and_converges_throughout(family):
    for X, y, truth in (simulate(seed, family) for seed in range(3)):
        path = vj.path(vj.glm(X, y, family))
        assert path.converged.all()
        assert np.all(np.diff(path.level) < 0)
        assert not support(path[0])
        assert set(support(path[-1])) >= set(np.flatnonzero(truth))
        # A few huge counts make the Poisson columns nearly collinear, so no null need enter.
        assert len(support(path[-1])) > 6 or family == "poisson"


def logistic(X, y):
    coef = numpyro.sample("coef", dist.Laplace().expand([X.shape[1]]).to_event(1))
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    numpyro.sample("y", dist.Bernoulli(logits=intercept + X @ coef), obs=y)


@pytest.mark.parametrize("own_model", [False, pytest.param(True, marks=slow)])
@slow_in_float64
def test_starts_empty_when_the_zeros_widen_a_classifiers_predictor(own_model, dtype):
    for rng in map(np.random.default_rng, range(12)):
        X = rng.normal(size=(60, 20))
        y = respond(rng, rng.uniform(-1, 1) + rng.uniform(0, 1) * X[:, 0], "bernoulli")
        if own_model:
            problem = vj.from_numpyro(logistic, X, y, sparse="coef")
        else:
            problem = vj.glm(X, y, "bernoulli")
        sizes = vj.path(problem, num=5).support_size()
        assert sizes[0] == 0 < sizes[-1]


def test_weak_terms_that_creep_in_are_not_blamed_on_rounding(dtype):
    for seed in range(40):
        assert vj.path(vj.glm(*simulate(seed, design="null")[:2])).converged.all()


def test_indexing_and_methods():
    path = vj.path(vj.glm(X, Y))
    assert (len(path), len(path[5:9]), len(str(path.summary()).splitlines())) == (50, 4, 53)
    assert isinstance(path[-1], vj.Fit)
    assert repr(path).startswith("Path(method='sbl', 50 points, 0 to ")
    assert_allclose(path.interval()["coef"][1][20], path[20].interval()["coef"][1])
    assert_allclose(path.predict(X)[20], X @ path.params["coef"][20] + path.params["intercept"][20])
    with pytest.raises(IndexError):
        path[50]


@slow
@pytest.mark.parametrize("method", ["sbl", "map"])
def test_a_given_grid_keeps_its_order_and_meets_the_true_model(method):
    taus = np.random.default_rng(0).permutation(np.r_[np.geomspace(5, 1e5, 28), 100, 100])
    for X, y, truth in map(simulate, range(10)):
        path = vj.path(vj.glm(X, y), taus, method=method)
        np.testing.assert_array_equal(path.tau, taus)
        assert ((path.params["coef"] != 0) == (truth != 0)).all(axis=1).any()
        assert_allclose(*path.params["coef"][taus == 100], atol=1e-6)


@slow
@pytest.mark.parametrize("family", ["cauchy", "bernoulli"])
def test_working_sets_give_the_plain_path_when_many_zeros_widen_the_predictor(family, dtype):
    taus, tolerance = [60.0, 40.0, 30.0], 1e-4 if dtype == np.float64 else 1e-2
    for rng in map(np.random.default_rng, range(3)):
        X = rng.normal(size=(100, 250))
        problem = vj.glm(X, respond(rng, 2 * X[:, 5] - 2 * X[:, 100], family), family)
        screened, plain = vj.path(problem, taus, max_support=30), vj.path(problem, taus)
        assert screened.converged.all()
        assert_allclose(screened.params["coef"], plain.params["coef"], atol=tolerance)


@slow
def test_the_reported_tau_gives_the_same_fit():
    automatic = vj.fit(vj.glm(X, Y))
    given = vj.fit(vj.glm(X, Y), automatic.tau)
    chex.assert_trees_all_close(
        (given.params, given.objective), (automatic.params, automatic.objective), atol=1e-6
    )


@slow
def test_jit_and_vmap_give_plain_results_and_new_data_compiles_nothing():
    taus, ys = np.geomspace(300, 30, 5), np.stack([Y, -Y[::-1] + X[:, 9]])
    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(lambda p, t: vj.path(p, t, method="map"), n=1))
    batch = jax.vmap(lambda y: vj.path(vj.glm(X, y), taus, method="map"))(ys)
    for index, y in enumerate(ys):
        plain = vj.path(vj.glm(X, y), taus, method="map").params["coef"]
        assert_allclose(jitted(vj.glm(X, y), taus).params["coef"], plain, atol=1e-7)
        assert_allclose(batch.params["coef"][index], plain, atol=1e-7)


@slow
def test_a_path_that_stops_says_why_and_shows_progress(capsys):
    taus = np.geomspace(300, 1, 13)
    with pytest.warns(vj.ConvergenceWarning, match="support reached its limit"):
        path = vj.path(vj.glm(X, Y), taus, method="map", max_support=8, progress=True)
    jax.effects_barrier()
    assert path.support_size().max() <= 8
    assert vj.Status.SUPPORT_LIMIT in path.status.tolist()
    assert "13/13" in capsys.readouterr().err


@slow
@pytest.mark.parametrize(("method", "count"), [("sbl", "5/5"), ("map", "4/4")])
def test_the_bar_of_the_default_grid_counts_its_probes(method, count, capsys):
    vj.path(vj.glm(X, Y), num=3, method=method, progress=True)
    jax.effects_barrier()
    assert count in capsys.readouterr().err
