"""A pickle names the module and the fields of each class, so moving either can strand a file.

`objects-v1.pickle` holds two fitted estimators with their predictions, and a normal problem.
"""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from tests.helpers import ROOT, refit, slow, support

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def saved():
    return pickle.loads((ROOT / "tests/interop/data/objects-v1.pickle").read_bytes())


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
