"""By default an accelerator multiplies float32 matrices with about three digits. A CPU does not,
so these tests read the precision from the lowered programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import ROOT, slow
from vista_jax.models.gravity.lag import Windows, filter_derivative

KEY = jax.random.key(0)
DAILY, START, END = np.ones((40, 3)), np.array([10, 20]), np.array([19, 29])


def precisions(function, *arguments):
    """Returns the set of precisions among a function's matrix products."""
    lines = jax.jit(function).lower(*arguments).as_text().splitlines()
    return {
        "highest" if "precision = [HIGHEST, HIGHEST]" in line else "lower"
        for line in lines
        if "stablehlo.dot_general" in line
    }


def test_a_plain_product_is_seen():
    assert precisions(jnp.matmul, DAILY.T, DAILY) == {"lower"}


@pytest.mark.parametrize(
    "function",
    [
        lambda lag: vj.lag_filter(DAILY, START, END, *lag),
        lambda lag: filter_derivative(0, lag, Windows.cut(DAILY, START, END, 5)),
    ],
    ids=["plain", "windows"],
)
def test_lag_filters_and_their_slopes(function):
    assert precisions(jax.jacrev(function), jnp.ones(2)) == {"highest"}
    assert precisions(function, jnp.ones(2)) == {"highest"}


def test_the_spatial_prior():
    prior = vj.CAR(1.0, 0.5, vj.Graph.from_adjacency(1 - np.eye(3)))
    assert precisions(prior.log_prob, DAILY) == {"highest"}
    assert precisions(lambda key: prior.sample(key, (5,)), KEY) == {"highest"}


@pytest.mark.parametrize(
    "read", [vj.Fit.interval, lambda fit: fit.sample(KEY, 5)], ids=["interval", "sample"]
)
def test_matrix_valued_sites(read):
    assert precisions(read, vj.load(ROOT / "tests/interop/data/structured-v1.vista")) == {"highest"}


@slow
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_from_the_data_to_predictions(family):
    def predict(X, y):
        fit = vj.fit(vj.glm(X, y, family))
        return fit.predict(X), fit.predict_interval(X), fit.interval()

    assert precisions(predict, *simulate(0, family)[:2]) == {"highest"}
