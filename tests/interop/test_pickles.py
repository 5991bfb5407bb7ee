"""A pickle names the module and the fields of each class, so moving either can strand a file.

`objects-v1.pickle` holds two fitted estimators with their predictions, and a normal problem.
`problems-v1.pickle` holds the other kinds of problem, each with its misfit at a point.
`checkpoints-v1.pickle` holds each optimiser's parameters and state after five steps on `bowl`.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import vista_jax as vj
from tests.helpers import ROOT, refit, slow, support, train

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

PROBLEMS = ["sparse", "grouped", "multinomial", "numpyro", "loss", "gravity"]
TAU = 30.0
OPTIMISERS = {
    "vista": vj.vista(TAU),
    "proximal_sgd": vj.proximal_sgd(0.005, TAU),
    "proximal_adam": vj.proximal_adam(optax.cosine_decay_schedule(0.1, 2000), TAU),
}


# `problems-v1.pickle` names the next two functions, so they must stay in this module.
def model(X, y):
    coef = numpyro.sample("coef", dist.Normal().expand([X.shape[1]]))
    numpyro.sample("y", dist.Normal(X @ coef, numpyro.sample("scale", dist.HalfNormal())), obs=y)


def squared_error(params, X, y):
    return jnp.sum((y - X @ params["coef"]) ** 2) / 2


def bowl(x):
    return 50 * jnp.sum((x - jnp.array([2.0, 0.1])) ** 2)


def unpickle(name):
    return pickle.loads((ROOT / f"tests/interop/data/{name}-v1.pickle").read_bytes())


@pytest.fixture
def saved():
    return unpickle("objects")


@pytest.mark.parametrize("kind", ["regressor", "classifier"])
def test_an_old_estimator_opens_whole(saved, kind, tmp_path):
    model, rows = saved[kind]["model"], pd.DataFrame(saved["X"][:5], columns=list("abc"))
    assert model.predict(rows).tolist() == pytest.approx(saved[kind]["predict"].tolist())
    assert "intercept" in model.summary()
    vj.save(tmp_path / "fit", model.fit_)
    for fit in (model.fit_, vj.load(tmp_path / "fit")):
        ends = np.stack([end.T for end in fit.interval()["coef"]], axis=-1)
        assert_allclose(ends, model.coef_interval_)


@slow
def test_an_old_problem_can_be_fitted(saved):
    fit = vj.fit(jax.device_put(saved["problem"]))
    assert support(fit) == [0]
    assert_allclose(fit.params["coef"][0], refit(saved["X"], saved["y"], [0]).params[1], rtol=0.01)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_an_old_problem_keeps_its_misfit(kind):
    old = unpickle("problems")[kind]
    misfit = jax.jit(lambda problem, point: problem.misfit(point))
    assert_allclose(misfit(old["problem"], old["point"]), old["misfit"])


@slow
@pytest.mark.parametrize("kind", PROBLEMS)
def test_an_old_problem_of_any_kind_finds_its_true_terms(kind):
    old = unpickle("problems")[kind]
    fit = vj.fit(old["problem"])
    assert fit.converged
    assert np.unique(np.nonzero(fit.params["coef"])[0]).tolist() == old["true_terms"]


@pytest.mark.parametrize("name", OPTIMISERS)
def test_training_resumes_from_an_old_checkpoint(name):
    def objective(point):
        x, lam = point[0], np.exp(point[1])
        return 50 * (x - 2) ** 2 + TAU * lam * abs(x) - np.log(lam) + np.log1p(lam**2)

    old = unpickle("checkpoints")[name]
    assert_allclose(vj.penalty_weights(old["state"]), old["lam"])
    params, _ = train(OPTIMISERS[name], old["params"], old["state"], 2000, loss=bowl)
    best = scipy.optimize.minimize(objective, [2.0, -4.0]).x[0]
    assert_allclose(params, [best, 0], rtol=1e-5)
