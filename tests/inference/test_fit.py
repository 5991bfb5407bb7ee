import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import FAMILIES, SIGNALS, respond, simulate
from benchmarks.scoring import Answer, score
from benchmarks.subsets import shortfall
from tests.helpers import refit, slow, support
from vista_jax.models.loss import LossProblem
from vista_jax.models.sites import pytree

X, Y, _ = simulate(0)
OTHERS = ("student_t", "zero_inflated_poisson", "zero_inflated_negative_binomial")
QUICK = ("normal", "bernoulli", "poisson")


def automatic(data, family, **options):
    fit = vj.fit(vj.glm(data.X, data.y, family), **options)
    return Answer(np.asarray(fit.params["coef"]) != 0, *np.asarray(fit.interval()["coef"]))


@pytest.mark.parametrize(
    "family", [f if f in QUICK else pytest.param(f, marks=slow) for f in FAMILIES + OTHERS]
)
def test_a_slice_of_the_accuracy_table(family):
    for design in ["working"] + ["correlated"] * (family in FAMILIES and family != "bernoulli"):
        scores = score(automatic, family, design, range(30))
        assert scores["missed"] <= 0.02
        assert scores["nulls kept"] <= 0.005
        assert 0.89 <= scores["coverage"] <= 0.99  # 0.95, give or take the noise in 180 intervals.


def test_wide_design():
    assert score(automatic, "normal", "wide", range(10))["exact support"] >= 0.9


@slow
def test_the_search_does_not_repeat_a_step_whose_tau_never_settles():
    """On these data a term keeps entering and leaving. Repeating that step takes 50,000 rounds."""
    rng = np.random.default_rng(1036)
    X = rng.normal(size=(40, 1000))
    fit = vj.fit(vj.glm(X, respond(rng, X[:, :6] @ SIGNALS, "cauchy"), "cauchy"))
    assert fit.converged
    assert fit.iterations < 1000


@slow
def test_the_search_usually_finds_the_best_subset_of_collinear_columns(dtype):
    """Drops and adds alone find it in 87 of these; exchanges are needed for more."""
    gaps = np.array([shortfall(seed) for seed in range(100)])
    assert np.isfinite(gaps).all()
    assert np.mean(gaps < 1e-6) > 0.9


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_intervals_match_statsmodels_on_correlated_columns(family):
    X, y, _ = simulate(0, family, "correlated")
    fit, reference = vj.fit(vj.glm(X, y, family)), refit(X, y, range(6), family)
    ends, narrow = (
        np.array(fit.interval(kind=k)["coef"])[:, :6] for k in ("calibrated", "variational")
    )
    assert np.all(np.abs(ends - reference.conf_int()[1:].T) < 0.3 * reference.bse[1:])
    assert np.mean(np.diff(narrow, axis=0) / np.diff(ends, axis=0)) < 0.7


@pytest.mark.parametrize("select", ["ebic", "cv"])
def test_the_automatic_fit_is_stationary_at_its_tau(select):
    """The conditions of the variational objective in the locations, the scales and lambda."""
    columns = (X - X.mean(axis=0)) / X.std(axis=0)
    fit = vj.fit(vj.glm(columns, Y), select=select)
    coef, lam, tau = np.asarray(fit.params["coef"]), np.asarray(fit.lam["coef"]), float(fit.tau)
    ends = fit.interval(kind="variational")
    nu = np.ptp(np.array(ends["coef"]), axis=0) / (2 * np.log(20))
    precision = (
        np.exp(2 * (np.ptp(np.log(ends["scale"])) / 3.919928) ** 2) / fit.params["scale"] ** 2
    )
    pull = columns.T @ (Y - fit.params["intercept"] - columns @ coef) * precision
    assert_allclose(pull[:6], (tau * lam * np.sign(coef))[:6], atol=1e-3)
    assert np.all(np.abs(pull[6:]) < tau * lam[6:])
    assert_allclose(2 * 250 * precision * nu**2 + tau * lam * nu, 1, atol=1e-4)
    assert_allclose(lam * (tau * (np.abs(coef) + nu) + 2 * lam / (1 + lam**2)), 1, atol=1e-6)


@pytest.mark.filterwarnings("ignore::vista_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "family", [f if f == "normal" else pytest.param(f, marks=slow) for f in FAMILIES]
)
def test_float32_is_right_or_says_so(family):
    converged = 0
    for seed in range(10):
        X, y, _ = simulate(seed, family)
        exact = vj.fit(vj.glm(X, y, family))
        width, coef = (
            np.ptp(np.array(exact.interval()["coef"]), axis=0),
            np.asarray(exact.params["coef"]),
        )
        with jax.enable_x64(False):
            fit = jax.device_get(vj.fit(vj.glm(X, y, family)))
        assert fit.params["coef"].dtype == np.float32
        converged += fit.converged
        assert (
            np.all(np.abs(fit.params["coef"] - coef) < 0.1 * width)
            if fit.converged
            else "float64" in fit.message
        )
    assert converged == 10 or family == "poisson"


def test_bad_values_under_jit_and_vmap_give_a_status():
    ys = np.stack([Y, simulate(0, design="null").y, np.where(np.arange(250) == 3, np.nan, Y)])
    fits = jax.jit(jax.vmap(lambda y: vj.fit(vj.glm(X, y))))(ys)
    assert fits.status.tolist() == [0, 0, vj.Status.NOT_FINITE]
    assert np.isnan(fits.params["coef"][2]).all()
    for index in range(2):
        plain = vj.fit(vj.glm(X, ys[index]))
        assert_allclose(fits.params["coef"][index], plain.params["coef"], atol=1e-7)
        assert_allclose(fits.interval()["coef"][0][index], plain.interval()["coef"][0], atol=1e-7)


def test_running_out_of_iterations_warns():
    with pytest.warns(vj.ConvergenceWarning, match="max_iterations"):
        assert "NOT CONVERGED" in vj.fit(vj.glm(X, Y), max_iterations=1).summary()


@slow
@pytest.mark.parametrize("hyperprior", [dist.Exponential(1.0), dist.HalfNormal(1.0)])
def test_other_hyperpriors(hyperprior):
    fit = vj.fit(vj.glm(X, Y), hyperprior=hyperprior, method="map")
    assert support(fit) == [0, 1, 2, 3, 4, 5]
    slope = -jax.vmap(jax.grad(hyperprior.log_prob))(fit.lam["coef"])
    assert_allclose(
        1 / fit.lam["coef"], fit.tau * np.abs(fit.params["coef"]) * X.std(axis=0) + slope
    )


@slow
def test_an_improper_hyperprior_is_reported():
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    with pytest.warns(vj.ConvergenceWarning, match="runs away"):
        assert vj.fit(vj.glm(X, Y), hyperprior=flat, method="map").status == vj.Status.RUNAWAY


@slow
@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_working_sets_give_the_plain_fit(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 120))
    problem = vj.glm(X, respond(rng, 2 * X[:, 5] - 2 * X[:, 100], family), family)
    # A capacity of 20 makes a working set of 76 columns; the default holds all 120.
    screened, plain = vj.fit(problem, max_support=20), vj.fit(problem)
    assert support(plain) == [5, 100]
    chex.assert_trees_all_close(screened.interval(), plain.interval(), atol=1e-3)


@slow
@pytest.mark.parametrize("in_turn", [True, False], ids=["in turn", "in lockstep"])
def test_both_ways_of_batching_give_the_plain_fits(in_turn, monkeypatch):
    monkeypatch.setattr("vista_jax.inference.compilation._batches_in_turn", lambda _: in_turn)
    ys = np.stack([Y, X[:, 9] + Y[::-1] / 5])
    batch = jax.vmap(lambda y: vj.fit(vj.glm(X, y)))(ys)
    for index, y in enumerate(ys):
        member = jax.tree.map(lambda leaf, index=index: leaf[index], batch)
        chex.assert_trees_all_close(member.interval(), vj.fit(vj.glm(X, y)).interval(), atol=1e-6)


@slow
@pytest.mark.parametrize("solve", [vj.fit, vj.path])
def test_lowers_for_accelerators_without_callbacks(solve):
    problem = vj.glm(X, Y > 0, "bernoulli")
    leaves, structure = jax.tree.flatten(problem)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(solve(structure.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves)
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def kinked_problem():
    """The term looks strong at zero, but its solve stops at a kink, and the empty model wins."""

    def loss(params):
        return jnp.sum(50 * (params["coef"] - 1) ** 2 + 300 * jax.nn.relu(params["coef"] - 0.01))

    return vj.from_loss(loss, {"coef": jnp.zeros(1)}, num_observations=100)


@slow
def test_a_move_that_stalls_far_from_a_stationary_point_leaves_the_fit_in_doubt(dtype):
    with pytest.warns(vj.ConvergenceWarning, match="not smooth"):
        fit = vj.fit(kinked_problem())
    assert fit.status == vj.Status.PRECISION
    assert fit.support_size() == 0


@slow
def test_a_move_that_stalls_on_a_support_that_is_ruled_out_leaves_no_doubt(dtype):
    """Heavy-tailed fits meet this too rarely, and too much by rounding, to test it on data."""

    @pytree
    class Interpolating(LossProblem):
        def interpolates(self, params, *, merge_ties=False):
            return jnp.any(params["coef"] != 0)

    fit = vj.fit(Interpolating(**vars(kinked_problem())))
    assert fit.converged
    assert fit.support_size() == 0
