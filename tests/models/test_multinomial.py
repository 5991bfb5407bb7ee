"""Three or more classes, against statsmodels and plain simulation."""

import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro.distributions.transforms import ZeroSumTransform

import vista_jax as vj
from tests.helpers import simulate, slow, slow_in_float64
from vista_jax.models.multinomial import class_rule
from vista_jax.models.problem import Moments


def draw_classes(rng, scores):
    return np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)


def three_classes():
    X = simulate(0).X[:, :10]
    scores = np.column_stack([X[:, 1], X[:, 6], np.zeros(250)])
    return X, np.array(["a", "b", "c"])[draw_classes(np.random.default_rng(0), scores)]


def weighted_problem(classes, storage, dtype):
    """Returns a problem with some rows of no weight, and factors away from any optimum."""
    rng = np.random.default_rng(classes)
    X = rng.normal(size=(60, 8)) * (rng.uniform(size=(60, 8)) < 0.5)
    problem = vj.glm(
        storage(X), np.arange(60) % classes, "multinomial", weights=np.arange(60) // 20
    )
    shapes = {site.name: site.shape for site in problem.sites}
    mean = {name: rng.normal(0, 0.5, shape).astype(dtype) for name, shape in shapes.items()}
    sd = {name: rng.uniform(0.02, 0.2, shape).astype(dtype) for name, shape in shapes.items()}
    return problem, Moments(mean, sd)


@pytest.mark.parametrize("classes", [2, 3, 4, 5, 9, 16])
def test_the_rule_has_the_moments_of_a_normal_contrast(classes):
    nodes, weights = class_rule(classes, float)
    contrast = np.random.default_rng(0).normal(size=classes)
    values = nodes @ (contrast - contrast.mean()) / (contrast.std() * np.sqrt(classes))
    moments = [1, 0, 1, 0, 3, 0][: 6 if classes <= 3 else 4]
    assert_allclose([weights @ values**k for k in range(len(moments))], moments, atol=1e-12)
    assert np.all(weights > 0)


def rises_in_misfit(problem, moments):
    """Returns what the factors add to the misfit, by the problem's account and by simulation."""
    rng = np.random.default_rng(0)

    def draw(mean, sd):
        noise = rng.standard_normal((10_000, *mean.shape), mean.dtype)
        return mean + sd * np.concatenate([noise, -noise])

    simulated = np.mean(jax.vmap(problem.misfit)(jax.tree.map(draw, *moments)), dtype=float)
    least = problem.misfit(moments.mean)
    return problem.expected_misfit(moments, {}) - least, simulated - least


@pytest.mark.parametrize("classes", [3, 6])
def test_the_expected_misfit_matches_simulated_coefficients(dtype, classes):
    assert_allclose(*rises_in_misfit(*weighted_problem(classes, np.asarray, dtype)), rtol=0.02)


def test_the_bound_is_near_the_average_where_two_classes_share_every_row(dtype):
    problem, (mean, sd) = weighted_problem(6, np.asarray, dtype)
    # The curvature is greatest along the first class less the last, near the first basis vector.
    scores = np.array([5, 0, 0, 0, 0, 5], dtype)
    intercept = np.asarray(ZeroSumTransform(1).inv(scores - scores.mean()))
    mean = {"coef": 0 * mean["coef"], "intercept": intercept}
    sd = {"coef": 0 * sd["coef"], "intercept": np.array([0.2, 0, 0, 0, 0], dtype)}
    bound, simulated = rises_in_misfit(problem, Moments(mean, sd))
    assert 0.7 * bound < simulated < bound


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("variational", [True, pytest.param(False, marks=slow)])
@pytest.mark.usefixtures("full_precision")
def test_the_curvature_is_the_diagonal_of_the_hessian(dtype, tolerance, storage, variational):
    """With 16 classes there are 135 coordinates, which is too many to probe one by one."""
    problem, (mean, sd) = weighted_problem(16, storage, dtype)
    point, unravel = ravel_pytree(mean)

    def misfit(x):
        at = unravel(x)
        return problem.expected_misfit(Moments(at, sd), {}) if variational else problem.misfit(at)

    curvature = jax.jit(problem.curvature)(mean, sd if variational else None, np.ones_like(point))
    assert_allclose(curvature, np.diag(jax.jit(jax.hessian(misfit))(point)), rtol=tolerance)


def assert_matches_statsmodels(X, y, real):
    fit = vj.fit(vj.glm(X, y, "multinomial"))
    assert np.flatnonzero(np.any(fit.params["coef"], axis=1)).tolist() == real

    # statsmodels holds the first class at zero.
    reference = sm.MNLogit(y, sm.add_constant(X[:, real])).fit(disp=False)
    terms, free = reference.params.shape
    centring = (np.eye(free + 1) - 1 / (free + 1))[1:]
    coef = reference.params[1:] @ centring
    blocks = np.asarray(reference.cov_params()).reshape(free, terms, free, terms)
    error = np.sqrt(np.einsum("ak,ajbj,bk->jk", centring, blocks, centring))[1:]
    # A column's classes share one learned weight, which shrinks them as James and Stein would.
    coef *= 1 - np.sum(error**2, axis=1, keepdims=True) / np.sum(coef**2, axis=1, keepdims=True)
    lower, upper = np.array(fit.interval()["coef"])[:, real]
    assert np.all(np.abs(np.asarray(fit.params["coef"])[real] - coef) < 0.3 * error)
    assert_allclose(upper - lower, 2 * 1.96 * error, rtol=0.05)


@slow_in_float64
def test_estimates_and_intervals_match_statsmodels(dtype):
    assert_matches_statsmodels(*three_classes(), real=[1, 6])


@slow
@pytest.mark.parametrize("classes", [16, 17])
def test_many_classes_match_statsmodels_by_the_rule_and_by_draws(classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4))
    y = draw_classes(rng, X[:, [0, 2]] @ rng.normal(0, 0.5, (2, classes)))
    assert_matches_statsmodels(X, y, real=[0, 2])


@slow
def test_an_offset_cancels_in_the_fit_as_it_does_in_predictions():
    X, y = three_classes()
    offset = 2 + X[:, 3]
    with pytest.warns(UserWarning, match="offset has no effect") as caught:
        problem = vj.glm(X, y, "multinomial", offset=offset)
    assert caught[0].filename == __file__
    shares = vj.fit(problem).predict(X, offset=offset).mean(axis=0)
    assert_allclose(shares, [np.mean(y == name) for name in "abc"], atol=0.01)


@slow
def test_real_columns_are_told_from_their_neighbours_on_wide_data():
    exact = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 1000))
        for j in range(1, 1000):
            X[:, j] = 0.9 * X[:, j - 1] + np.sqrt(1 - 0.9**2) * X[:, j]
        real = np.sort(rng.choice(1000, 4, replace=False))
        fit = vj.fit(vj.glm(X, draw_classes(rng, 2.3 * X[:, real]), "multinomial"))
        exact += np.array_equal(np.flatnonzero(np.any(fit.params["coef"], axis=1)), real)
    assert exact >= 8
