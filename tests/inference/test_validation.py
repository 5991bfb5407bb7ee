"""`select="cv"`."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LassoCV, LogisticRegression

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import frame, refit, slow, support
from vista_jax.inference import levels

X, Y, COEF = simulate(0)


def square_table(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(1000, 1000))
    return columns, columns[:, :3] @ [1, -1, 1] + rng.normal(size=1000)


def test_it_predicts_and_survives_a_rare_indicator():
    rng = np.random.default_rng(0)
    columns, coef = (
        np.column_stack([X[:, :49], np.arange(250) == 0]),
        np.r_[np.geomspace(1, 0.1, 12), np.zeros(38)],
    )
    y = columns @ coef + rng.normal(size=250)
    fit, lasso = vj.fit(vj.glm(columns, y), select="cv"), LassoCV().fit(columns, y)
    ours, theirs = (1 + np.sum((b - coef)[:49] ** 2) for b in (fit.params["coef"], lasso.coef_))
    assert ours < 1.06 * theirs
    assert fit.support_size() < np.count_nonzero(lasso.coef_)


@pytest.mark.parametrize(
    ("family", "factor"),
    [("normal", 1), ("normal", 0), *(pytest.param("poisson", f, marks=slow) for f in (1, 0))],
)
@pytest.mark.parametrize("entry", [100, 1e5])
def test_one_wild_entry_does_not_empty_the_model(family, factor, entry, dtype):
    """The entry hides the strongest term, which may be unpenalised. The others stay clear."""
    rng, mean = np.random.default_rng(0), X[:, :4] @ [0.7, 0.5, -0.5, 0.5]
    y = rng.poisson(np.exp(1 + mean)) if family == "poisson" else rng.normal(mean, 0.5)
    columns = X.copy()
    columns[0, 0] = entry
    problem = vj.glm(columns, y, family, penalty_factor=np.r_[factor, np.ones(49)])
    fit = vj.fit(problem, select="cv")
    assert fit.converged
    assert_allclose(fit.params["coef"][1:4], [0.5, -0.5, 0.5], atol=0.15)


@slow
def test_it_keeps_weak_terms_on_a_small_table():
    """Each of the 12 terms is worth about 3 standard errors, and the columns are correlated."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(60, 12)) + 2 * rng.normal(size=(60, 1))
    mean = columns @ np.tile([0.45, -0.45], 6)
    errors = []
    for y in mean + rng.normal(size=(5, 60)):
        fits = (
            vj.fit(vj.glm(columns, y), select="cv").predict(columns),
            refit(columns, y, range(12)).predict(),
        )
        errors.append([1 + np.mean((fitted - mean) ** 2) for fitted in fits])
    ours, least_squares = np.mean(errors, axis=0)
    assert ours < 1.15 * least_squares


def test_it_finds_a_contrast_between_near_copies():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(250, 1)) + 0.01 * rng.normal(size=(250, 50))
    mean = 100 * (columns[:, 3] - columns[:, 7])
    fit = vj.fit(vj.glm(columns, mean + 0.5 * rng.normal(size=250)), select="cv")
    assert {3, 7} <= set(support(fit))
    assert np.mean((fit.predict(columns) - mean) ** 2) < 0.1 * mean.var()


@pytest.mark.parametrize("select", ["cv", "ebic"])
@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_a_near_copy_is_not_taken_for_a_duplicate(select, gap):
    """Column 1 differs from column 0 by little, but it matters. Column 2 is a duplicate."""
    columns = X.copy()
    columns[:, 1], columns[:, 2] = X[:, 0] + gap * X[:, 1], X[:, 0]
    y = 2 * X[:, 0] + X[:, 1] + np.random.default_rng(1).normal(size=250)
    fit = vj.fit(vj.glm(columns, y), select=select)
    assert fit.converged
    assert set(support(fit)) & {0, 1, 2} in ({0, 1}, {1, 2})
    assert np.std(fit.predict(columns) - refit(columns, y, support(fit)).predict()) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_terms_enter_as_in_forward_least_squares(seed):
    """The columns share a factor, so their plain scores would give another order."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(250, 50)) + 3 * rng.normal(size=(250, 1))
    y = columns[:, :6] @ [2, 1.5, -1, 0.7, -0.5, 0.4] + rng.normal(size=250)
    chosen, forward = support(vj.fit(vj.glm(columns, y), select="cv")), []
    while len(forward) < len(chosen):
        rest = set(range(50)) - set(forward)
        forward.append(min(rest, key=lambda j: refit(columns, y, [*forward, j]).deviance))
    assert set(range(6)) <= set(chosen) == set(forward)


@slow
def test_many_rows_keep_a_faint_signal_but_not_a_negligible_term():
    """On these 40,000 rows, every term is worth 15 standard errors or more."""
    rng = np.random.default_rng(0)
    columns = (
        np.linalg.qr(np.column_stack([np.ones(250), rng.normal(size=(250, 51))]))[0] * 250**0.5
    )
    columns, noise = columns[:, 1:51], columns[:, 51]
    for coef, wanted in ([0.1, 0], [0]), ([1, 0.08], [0]), ([1, 0.3], [0, 1]):
        y = np.tile(columns[:, :2] @ coef + noise, 160)
        fit = vj.fit(vj.glm(np.tile(columns[:, :5], (160, 1)), y), select="cv")
        assert support(fit) == wanted


@slow
def test_a_large_support_is_found_within_its_limit():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(600, 80))
    problem = vj.glm(columns, columns[:, 20:].sum(axis=1) + rng.normal(size=600))
    assert set(range(20, 80)) <= set(support(vj.fit(problem, select="cv")))
    with pytest.warns(vj.ConvergenceWarning, match="max_support"):
        limited = vj.fit(problem, select="cv", max_support=45)
    assert limited.status == vj.Status.SUPPORT_LIMIT
    assert 40 <= limited.support_size() <= 45


@slow
@pytest.mark.parametrize("select", ["cv", "ebic"])
def test_a_limit_is_reported_only_if_it_keeps_out_a_real_term(select):
    """`Y` has six real terms, and the other response has five."""
    assert vj.fit(vj.glm(X, Y - COEF[0] * X[:, 0]), select=select, max_support=5).converged
    with pytest.warns(vj.ConvergenceWarning, match="max_support"):
        assert vj.fit(vj.glm(X, Y), select=select, max_support=5).support_size() == 5


@slow
def test_a_working_set_does_not_favour_the_first_columns():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(250, 120)) + 5 * rng.normal(size=(250, 1))
    y = columns[:, -4:] @ [2, -1, 1, -0.5] + rng.normal(size=250)
    for order in (np.arange(120), np.arange(120)[::-1]):
        fit = vj.fit(vj.glm(columns[:, order], y), select="cv", max_support=5)
        assert sorted(order[support(fit)]) == [116, 117, 118, 119]


@slow
def test_groups_enter_whole_and_factors_set_the_price():
    table, y = frame()
    assert support(vj.fit(vj.glm(table, y), select="cv")) == [0, 46, 47]
    factors = {"x0": 100, "x5": 0}
    chosen = support(vj.fit(vj.glm(table, y, penalty_factor=factors), select="cv"))
    assert {5, 46, 47} <= set(chosen)
    assert 0 not in chosen


@slow
@pytest.mark.filterwarnings("ignore:Columns .* together separate")
def test_separation_does_not_empty_the_model():
    y = X[:, 3] > 0
    with pytest.warns(vj.SeparationWarning, match="Column 3"):
        assert support(vj.fit(vj.glm(X, y, "bernoulli"), select="cv")) == [3]
    # Now the classes separate only in the fold that holds the first row out.
    columns = X + np.outer(y - 0.5, np.arange(50) == 3)
    y[0] = ~y[0]
    for hyperprior in (None, dist.HalfCauchy(1.0)):
        fit = vj.fit(vj.glm(columns, y, "bernoulli"), select="cv", hyperprior=hyperprior)
        assert 3 in support(fit)


@slow
@pytest.mark.parametrize("first", range(0, 25, 5))
def test_columns_that_separate_together_still_give_sound_probabilities(first, dtype):
    """The peer is a logistic ridge on the true columns, at scikit-learn's default strength."""
    new, true = np.random.default_rng(0).normal(size=(20_000, 50)), np.arange(first, first + 5)
    y, new_y = (columns[:, true].sum(axis=1) > 0 for columns in (X, new))
    with pytest.warns(vj.SeparationWarning, match="together"):
        fit = vj.fit(vj.glm(X, y, "bernoulli"), select="cv")
    assert fit.converged
    assert set(true) <= set(support(fit))
    predictors = (
        new @ fit.params["coef"] + fit.params["intercept"],
        LogisticRegression().fit(X[:, true], y).decision_function(new[:, true]),
    )
    ours, theirs = (np.mean(np.logaddexp(0, p) - new_y * p) for p in predictors)
    assert ours < theirs


@slow
@pytest.mark.parametrize("hyperprior", [None, dist.Exponential(2.0)], ids=["default", "given"])
def test_a_classifier_is_stationary_under_its_hyperprior(hyperprior):
    """The conditions of the MAP objective in the coefficients and in lambda."""
    columns, y = (X - X.mean(axis=0)) / X.std(axis=0), simulate(0, "bernoulli").y
    fit = vj.fit(vj.glm(columns, y, "bernoulli"), select="cv", method="map", hyperprior=hyperprior)
    coef, lam, kept = fit.params["coef"], fit.lam["coef"], np.array(support(fit))
    shape, rate = (4, 4) if hyperprior is None else (1, 2)
    assert_allclose(lam, shape / (rate + fit.tau * np.abs(coef)), rtol=1e-6)
    pull = columns.T @ (y - fit.predict(columns))
    assert_allclose(pull[kept], (fit.tau * lam * np.sign(coef))[kept], atol=1e-3)


@slow
def test_an_unfinished_solve_is_reported():
    with pytest.warns(vj.ConvergenceWarning):
        fit = vj.fit(vj.glm(X, Y), select="cv", max_iterations=1, tolerance=1e-12)
    assert fit.status == vj.Status.MAX_ITERATIONS


@slow
@pytest.mark.parametrize("method", ["sbl", "map"])
def test_it_matches_least_squares_on_clear_terms_in_a_batch(method, dtype):
    fits = jax.jit(jax.vmap(lambda y: vj.fit(vj.glm(X, y), select="cv", method=method)))(
        np.stack([Y, -Y])
    )
    assert fits.converged.all()
    wanted = np.r_[refit(X, Y, range(6)).params[1:], np.zeros(44)]
    assert_allclose(fits.params["coef"], [wanted, -wanted], atol=0.01)


@slow
def test_a_numpyro_model_with_random_intercepts():
    rng = np.random.default_rng(0)
    group = np.arange(250) % 10
    rate = np.exp(1 + X[:, :2] @ [0.6, -0.6] + 0.5 * rng.normal(size=10)[group])

    def model(X, y):
        coef = numpyro.sample("coef", dist.Laplace().expand([10]).to_event(1))
        spread = numpyro.sample("spread", dist.HalfNormal())
        effect = numpyro.sample("effect", dist.Normal(1, spread).expand([10]).to_event(1))
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(X @ coef + effect[group])), obs=y)

    fit = vj.fit(vj.from_numpyro(model, X[:, :10], rng.poisson(rate), sparse="coef"), select="cv")
    assert fit.converged
    assert support(fit) == [0, 1]


@slow
@pytest.mark.filterwarnings("ignore::vista_jax.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["Bernoulli", "Categorical"])
def test_a_separated_fold_does_not_empty_a_numpyro_classifier(kind):
    y = (X[:, 3] > 0).astype(int)
    columns = (X + np.outer(y - 0.5, np.arange(50) == 3))[:, :10]
    y[0] = 1 - y[0]

    def model(X, y):
        logits = X @ numpyro.sample("coef", dist.Laplace().expand([10]).to_event(1))
        if kind == "Categorical":
            logits = jax.numpy.stack([0 * logits, logits], axis=-1)
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", getattr(dist, kind)(logits=logits), obs=y)

    problem = vj.from_numpyro(model, columns, y, sparse="coef")
    assert problem.classifies
    # Only under this hyperprior does the fold become certain.
    assert 3 in support(vj.fit(problem, select="cv", hyperprior=dist.HalfCauchy(1.0)))


@slow
@pytest.mark.parametrize("hyperprior", [None, dist.Gamma(2.0, 2.0)], ids=["default", "given"])
def test_many_zeros_do_not_inflate_the_noise_scale(hyperprior, dtype):
    for seed in range(3):
        columns, y = square_table(seed)
        fit = vj.fit(vj.glm(columns, y), select="cv", hyperprior=hyperprior)
        assert fit.converged
        assert support(fit) == [0, 1, 2]
        exact = np.sqrt(refit(columns, y, [0, 1, 2]).deviance / stats.chi2.isf([0.025, 0.975], 996))
        assert_allclose(fit.interval()["scale"], exact, atol=0.15 * np.ptp(exact), rtol=0)


@slow
def test_sparing_the_scale_does_not_let_a_tight_hyperprior_shrink_the_terms():
    """This penalty is nearly the lasso's. The tau that spares the scale would halve each term."""
    columns, y = square_table(0)
    fit = vj.fit(vj.glm(columns, y), select="cv", hyperprior=dist.Gamma(1000.0, 1000.0))
    assert fit.converged
    assert_allclose(fit.params["coef"][:3], refit(columns, y, [0, 1, 2]).params[1:], rtol=0.2)


@slow
def test_sparing_the_scale_changes_neither_the_support_nor_the_predictions(monkeypatch):
    """Without the scale's allowance, a fit keeps the tau that the folds judged."""
    raised = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        columns = rng.normal(size=(60, 12)) + 2 * rng.normal(size=(60, 1))
        problem = vj.glm(columns, rng.normal(columns[:, :6] @ np.tile([0.3, -0.3], 3)))
        fit = vj.fit(problem, select="cv")
        with monkeypatch.context() as patch:
            patch.setattr(levels, "SCALE_ALLOWANCE", np.inf)
            # Spelling out the default hyperprior gives the patched code a program of its own.
            judged = vj.fit(problem, select="cv", hyperprior=dist.HalfCauchy(1.0))
        assert fit.converged
        assert support(fit) == support(judged)
        assert_allclose(fit.predict(columns), judged.predict(columns), atol=0.05)
        raised.append(fit.tau > 1.01 * judged.tau)
    assert 0 < np.mean(raised) < 1
