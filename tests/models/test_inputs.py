"""Ordinary input, and the fit that it must give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import respond, simulate
from tests.helpers import frame, refit, slow, support

X, Y, _ = simulate(0)


def solve(*arguments, **options):
    return vj.fit(vj.glm(*arguments, **options))


def assert_same(a, b, atol=1e-5):
    assert support(a) == support(b)
    for name in a.params:
        assert_allclose(a.params[name], b.params[name], atol=atol)
        assert_allclose(a.interval()[name], b.interval()[name], atol=atol)


def test_containers_dtypes_and_layouts():
    whole = np.round(3 * X)
    whole[:, 7] = whole[:, 7] > 0
    frozen, mixed = np.asfortranarray(whole), whole.astype(object)
    frozen.flags.writeable, mixed[:, 7] = False, whole[:, 7] > 0
    expected, before = solve(whole, Y), whole.copy()
    for columns in (whole.tolist(), whole.astype(np.int8), jnp.asarray(whole), frozen, mixed):
        assert_same(solve(columns, Y.tolist()), expected)
    assert_same(solve(whole, Y[:, None]), expected)
    np.testing.assert_array_equal(whole, before)


@pytest.mark.parametrize("seed", range(4))
def test_invariance_to_order_scale_and_shift(seed):
    (X, y, _), rng = simulate(seed, design="correlated"), np.random.default_rng(seed)
    rows, columns, scale = rng.permutation(250), rng.permutation(50), 10 ** rng.uniform(-8, 8, 50)
    plain = solve(X, y)
    moved = solve(
        ((X + 1e4 * rng.normal(size=50)) * scale)[rows][:, columns], 1e6 * (y[rows] + 1e3)
    )
    back = np.argsort(columns)
    assert_allclose(moved.params["coef"][back] * scale / 1e6, plain.params["coef"], rtol=1e-5)
    assert_allclose(
        np.array(moved.interval()["coef"])[:, back] * scale / 1e6,
        plain.interval()["coef"],
        rtol=1e-4,
    )
    assert float(moved.params["scale"]) / 1e6 == pytest.approx(
        float(plain.params["scale"]), rel=1e-5
    )


def test_constant_zero_and_duplicate_columns():
    columns = X.copy()
    columns[:, 10], columns[:, 11], columns[:, 12] = 0.1, 0, X[:, 0]
    fit = solve(columns, Y)
    assert support(fit) in ([0, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 12])
    assert np.isfinite(np.hstack(jax.tree.leaves(fit.interval()))).all()
    assert np.ptp(np.array(fit.interval()["coef"]), axis=0).max() < 0.5


def test_nothing_worth_selecting():
    y = simulate(0, design="null").y + 3
    fit = solve(X, y)
    assert fit.converged
    assert not support(fit)
    assert fit.params["intercept"] == pytest.approx(y.mean(), abs=1e-4)


def test_a_response_without_noise():
    assert_allclose(solve(X, 2 * X[:, 3] + 1).params["coef"], 2 * np.eye(50)[3], atol=1e-7)


def test_penalty_factors():
    y = Y + 0.5 * X[:, 6]
    assert support(solve(X, y)) == [*range(7)]
    fit = solve(X, y, penalty_factor=np.r_[np.ones(6), 1e3, np.ones(42), 0])
    assert support(fit) == [*range(6), 49]


def test_integer_weights_repeat_rows():
    weights = np.tile([2, 0, 3, 0, 0], 50)
    problems = vj.glm(X, Y, weights=weights), vj.glm(X.repeat(weights, 0), Y.repeat(weights))
    assert_same(*map(vj.fit, problems))
    weighted, repeated = map(vj.path, problems)
    assert_allclose(weighted.tau, repeated.tau, rtol=1e-4)
    assert_allclose(weighted.params["coef"], repeated.params["coef"], atol=1e-4)


def test_two_classes_in_any_coding():
    y = simulate(0, "bernoulli").y
    expected = solve(X, y, "bernoulli")
    assert_same(solve(X, 2 * y - 1, "bernoulli"), expected)
    text = solve(X, np.where(y, "yes", "no"), "bernoulli")
    assert_same(text, expected)
    assert "Class 1 is 'yes'" in text.summary()
    assert vj.glm(X, y > 0, "bernoulli").y.tolist() == y.tolist()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_separation_is_finite_and_named(family):
    columns, flag = X.copy(), X[:, 8] > 0
    columns[:, 8] = flag
    y = flag if family == "bernoulli" else flag * (1 + np.random.default_rng(0).poisson(2, 250))
    with pytest.warns(vj.SeparationWarning, match="Column 8"):
        fit = solve(columns, y * 1.0, family)
    assert support(fit) == [8]
    assert np.isfinite(fit.interval()["coef"]).all()


def test_offset_and_fractional_counts_agree_with_statsmodels():
    rng = np.random.default_rng(0)
    offset = np.log(rng.uniform(1, 50, 250))
    y = respond(rng, offset + 0.5 * X[:, 4], "poisson") + 0.25
    fit = solve(X, y, "poisson", offset=offset)
    reference = refit(X, y, [4], "poisson", offset=offset)
    assert support(fit) == [4]
    assert fit.params["coef"][4] == pytest.approx(reference.params[1], abs=0.1 * reference.bse[1])
    assert_allclose(fit.predict(X, offset=offset), reference.fittedvalues, rtol=0.01)
    with pytest.raises(ValueError, match="offset"):
        fit.predict(X)


def test_frames_with_text_columns():
    table, y = frame()
    fit = solve(table, y)
    assert [fit.labels("coef")[j] for j in support(fit)] == ["x0", "town[Bath]", "town[Cork]"]
    assert "town = Ayr, size = small" in fit.summary()
    polars = pl.DataFrame(table.to_dict("list")).cast({"size": pl.Enum(["small", "mid", "big"])})
    assert_same(solve(polars, pl.Series(y.to_numpy())), fit)
    assert np.std(fit.predict(table) - y.to_numpy()) < 1.1
    assert_allclose(fit.predict(table[table.columns[::-1]]), fit.predict(polars))
    with pytest.raises(ValueError, match="no column 'town'"):
        fit.predict(table.drop(columns="town"))
    with pytest.raises(ValueError, match="unseen level 'Diss'"):
        fit.predict(table.assign(town="Diss"))


@pytest.mark.parametrize(
    "groups",
    [
        [7, 7, *[np.nan] * 46],
        ["pair", "pair", *[None] * 46],
        ["pair", "pair", *[np.nan] * 46],
        pd.Series([7, 7, *[pd.NA] * 46], dtype="Int64"),
        pl.Series(["pair", "pair", *[None] * 46]),
        {"x0": "pair", "x1": "pair", "x2": None, "town": None},
        list(jnp.array([1, *range(1, 48)])),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_column_without_a_group_stands_alone_with_its_indicators(groups):
    fit = solve(*frame(), groups=groups)
    chosen = [fit.labels("coef")[j] for j in support(fit)]
    assert chosen == ["x0", "x1", "town[Bath]", "town[Cork]"]


def test_groups_are_selected_whole():
    labels, hits = np.arange(50) // 5, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        real = np.isin(labels, rng.choice(10, 2, replace=False))
        chosen = solve(
            X,
            X @ (real * np.tile([1, -0.5, 0.3, 0, 0.1], 10)) + rng.normal(size=250),
            groups=labels,
        )
        kept = np.asarray(chosen.params["coef"] != 0)
        assert np.ptp(kept.reshape(10, 5) * 1, axis=1).max() == 0
        hits += np.array_equal(kept, real)
    assert hits >= 18


@slow
@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_sparse_matrices_give_the_dense_fit(family):
    thin = X * (np.abs(X) > 1) + (X > 1)
    y = respond(np.random.default_rng(0), thin[:, 0] - thin[:, 9], family)
    dense = solve(thin, y, family)
    for matrix in (scipy.sparse.csr_matrix(thin), BCOO.fromdense(thin)):
        fit = solve(matrix, y, family)
        assert_same(fit, dense)
        assert_allclose(fit.predict(matrix), dense.predict(thin), atol=1e-5)


@slow
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_sparse_matrix_may_hold_columns_far_from_zero(family, dtype):
    """A year, a timestamp and a constant, each of which is absent from a row of no weight."""
    thin, weights = X * (np.abs(X) > 1), np.arange(250) > 0
    y = respond(np.random.default_rng(0), np.round(3 * X[:, 0]) / 6 + X[:, 1] - thin[:, 9], family)
    thin[:, :3] = np.array([2015, 1e7, 0.1]) + np.round([3, 99, 0] * X[:, :3])
    thin[0] = 0
    dense = solve(thin, y, family, weights=weights)
    traced = jax.jit(lambda matrix: solve(matrix, y, family, weights=weights))
    padded = BCOO.fromdense(thin, nse=np.count_nonzero(thin) + 5)
    for fit in solve(scipy.sparse.csr_array(thin), y, family, weights=weights), traced(padded):
        assert fit.converged
        assert support(fit) == [0, 1, 9]
        lower, upper = ends = np.array(dense.interval()["coef"])[:, [0, 1, 9]]
        gaps = np.array(fit.interval()["coef"])[:, [0, 1, 9]] - ends
        assert np.all(np.abs(gaps) < 0.01 * (upper - lower))


@slow
def test_one_column():
    fit, reference = solve(X[:, :1], Y), refit(X, Y, [0])
    assert_allclose(np.ravel(fit.interval()["coef"]), reference.conf_int()[1], atol=0.05)


@slow
def test_families_that_are_richer_than_the_data():
    y = respond(np.random.default_rng(0), 1 + X[:, 2], "poisson")
    for family in ("negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"):
        fit = solve(X, y, family)
        assert support(fit) == [2]
        assert fit.params.get("dispersion", 0) < 0.05
        assert fit.params.get("zero_prob", 0) < 0.05
