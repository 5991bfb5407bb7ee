"""Terms that enter the last solve against the extended BIC: holding them out, and naming them."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import vista_jax as vj
from benchmarks.designs import simulate
from examples import numpyro_model
from tests.helpers import refit, slow, slow_in_float64, support
from vista_jax.inference import search
from vista_jax.inference.moves import Node
from vista_jax.inference.settings import Settings
from vista_jax.inference.solver import Aim, first_state
from vista_jax.optim.status import Status


def with_spikes(rows):
    """The last columns are each set in one of `rows` and the next, which are outliers alike.

    Each gains `4 * log(1 + 10**2)`, or 18. A term costs 13 if gamma is 1, and 29 if it is 3.
    """
    X = simulate(0).X.copy()
    y = X[:, :2] @ [2, -2] + np.random.default_rng(0).standard_cauchy(250).clip(-10, 10)
    for column, row in enumerate(rows, 50 - len(rows)):
        pair = [row, row + 1]
        X[:, column] = np.isin(np.arange(250), pair)
        y[pair] = X[pair, :2] @ [2, -2] + 10
    return X, y


def named(problem, **options):
    """Returns the fit, and the terms that its warning names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = vj.fit(problem, **options)
    assert fit.converged
    assert all(warning.filename == __file__ for warning in caught)
    return fit, re.findall(r"'(.+?)'", "".join(str(w.message).split(". ")[0] for w in caught))


@slow_in_float64
def test_columns_that_absorb_an_outlier_are_named_unless_they_pay_their_price(dtype):
    for rows in ([], [7], [7, 30]):
        X, y = with_spikes(rows)
        problem, spikes = vj.glm(X, y, "cauchy"), list(range(50 - len(rows), 50))
        fit, names = named(problem, gamma=3.0)
        assert support(fit) == [0, 1, *spikes]
        assert names == [fit.labels("coef")[j] for j in spikes]
        assert named(problem)[1] == []


@slow
def test_map_leaves_them_out_as_the_warning_says(dtype):
    fit, names = named(vj.glm(*with_spikes([7, 30]), "cauchy"), method="map", gamma=3.0)
    assert (support(fit), names) == ([0, 1], [])


@slow
def test_a_real_rare_column_is_not_named(dtype):
    X, y = with_spikes([7])
    X[:, 48] = np.arange(250) >= 240
    problem = vj.glm(pd.DataFrame(X).add_prefix("c"), y + 30 * X[:, 48], "cauchy")
    fit, names = named(problem, gamma=3.0)
    assert (support(fit), names) == ([0, 1, 48, 49], ["c49"])


@slow
def test_a_model_of_ones_own_is_checked_in_every_sparse_site(dtype):
    def model(X, y):
        first = numpyro.sample("first", dist.Normal().expand([40]))
        second = numpyro.sample("second", dist.Normal().expand([2, 5]))
        mean = X[:, :40] @ first + X[:, 40:] @ second.ravel()
        numpyro.sample("y", dist.Cauchy(mean, 1.0), obs=y)

    problem = vj.from_numpyro(model, *with_spikes([7]), sparse=["first", "second"])
    fit, names = named(problem, gamma=3.0)
    assert np.flatnonzero(fit.params["second"]).tolist() == [9]
    assert names == ["second[1, 4]"]


@slow
def test_chance_in_the_draws_adds_no_term(dtype):
    """On these data the default draws let in a term that other keys, or more draws, do not."""
    for seed in (6_000_133, 6_000_735, 6_001_280):
        problem = vj.from_numpyro(numpyro_model.model, *numpyro_model.simulate(seed), sparse="coef")
        fit, names = named(problem)
        other, _ = named(problem, key=jax.random.key(1))
        assert (support(fit), names) == ([0, 1, 2, 3], [])
        np.testing.assert_allclose(fit.tau, 16 * other.tau, rtol=0.01)
        np.testing.assert_allclose(fit.params["coef"], other.params["coef"], atol=0.003)
        np.testing.assert_allclose(
            fit.interval()["coef"][0][:4], other.interval()["coef"][0][:4], atol=0.003
        )


@slow
def test_a_raised_tau_is_the_one_that_the_fit_solves(dtype):
    problem = vj.from_numpyro(
        numpyro_model.model, *numpyro_model.simulate(6_000_133), sparse="coef"
    )
    fit = vj.fit(problem)
    again = vj.fit(problem, tau=fit.tau)
    assert again.converged
    np.testing.assert_allclose(again.params["coef"], fit.params["coef"], atol=1e-3)
    np.testing.assert_allclose(again.lam["coef"], fit.lam["coef"], rtol=0.05)


@slow
def test_a_term_that_no_tau_holds_is_blamed_on_the_draws_and_more_remove_it(dtype):
    def model(X, y):
        coef = numpyro.sample("coef", dist.Normal().expand([50]))
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("level", dist.Normal(0, 9)) + X @ coef), obs=y
        )

    # The last column follows the real ones. It gains 3.2**2, or 10, and a term costs 13.
    X, noise = simulate(0).X.copy(), np.random.default_rng(0).normal(size=250)
    X[:, 49] = 0.8 * X[:, 49] + 0.3 * X[:, :4].sum(axis=1)
    basis = np.linalg.qr(np.c_[np.ones(250), X[:, :4], X[:, 49], noise])[0]
    y = X[:, :4] @ [2, -2, 2, -2] + 3.2 * basis[:, 5] + 15 * basis[:, 6]
    problem, blamed = vj.from_numpyro(model, X, y, sparse="coef"), 0
    for key in map(jax.random.key, range(60)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = vj.fit(problem, key=key, num_draws=4)
        assert fit.converged
        assert any("raise num_draws" in str(w.message) for w in caught) == (len(support(fit)) > 4)
        if caught:
            blamed += 1
            fit = vj.fit(problem, key=key, num_draws=400)
        assert support(fit) == [0, 1, 2, 3]
        exact = refit(X, y, [0, 1, 2, 3]).params[1:]
        np.testing.assert_allclose(fit.params["coef"][:4], exact, atol=0.01)
    assert blamed


@pytest.mark.parametrize(
    ("location", "slope", "status", "stands"),
    [
        ([1, 0, 0], 1.1, Status.CONVERGED, True),
        ([1, 1, 0], 1.1, Status.CONVERGED, True),
        ([1, 1, 1], 1.1, Status.CONVERGED, False),
        ([0, 0, 0], 1.1, Status.CONVERGED, False),
        ([1, 0, 0], 3.0, Status.CONVERGED, False),
        ([1, 0, 0], 1.1, Status.PRECISION, False),
    ],
)
def test_a_raised_tau_stands_only_if_it_helps_and_does_no_harm(location, slope, status, stands):
    """The search chose the first of three terms, and all three entered. Data seldom show harm."""
    problem = vj.from_loss(lambda p: jnp.sum(p["x"] ** 2), {"x": jnp.zeros(3)})
    settings = Settings(True, 3, 2, None, 1e-5, 10, 1.0, None).with_draws(problem)

    def node(location, tau=1.0, slope=1.0, status=Status.CONVERGED):
        state = first_state(problem, settings).moved_to(jnp.array(location, float))
        survey = state.survey._replace(lam=jnp.full(3, slope / tau))
        state = state._replace(tau=jnp.array(tau), survey=survey, status=jnp.int32(status))
        return Node(state, None, None)

    before = search._Search(**dict.fromkeys(search._Search._fields))._replace(
        phase=jnp.array(search._RAISED),
        aim=Aim.of(problem, settings),
        current=node([1, 1, 1]),
        best=node([1, 0, 0]),
    )
    after = search._conclude(
        problem.sparsity, settings, before, node(location, 16.0, slope, status)
    )
    assert after.phase == search._DONE
    assert after.current.state.tau == (16 if stands else 1)
