"""By default an accelerator multiplies float32 matrices with about three digits. A CPU does not,
so these tests read the precision from programs lowered for a TPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import ROOT, slow
from vista_jax.inference import compilation
from vista_jax.inference.settings import Settings
from vista_jax.models.gravity.lag import Windows, filter_derivative

ON_CPU = jax.default_backend() == "cpu"
KEY = jax.random.key(0)
DAILY, START, END = np.ones((40, 3)), np.array([10, 20]), np.array([19, 29])
SETTINGS = Settings(False, 50, 40, None, 1e-5, 10, 1.0, None)


def precisions(function, *arguments, platform="tpu"):
    """Returns the set of precisions among a function's matrix products."""
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))
    lines = lowered.as_text().splitlines()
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


@compilation.program()
def multiply(problem, settings, left, right):
    return left @ right, jax.config.jax_default_matmul_precision == "highest"


def test_a_traced_program_keeps_full_precision_for_accelerators():
    problem = vj.glm(*simulate(0)[:2])

    def product(left, right):
        return multiply(problem, SETTINGS, left=left, right=right)

    def constant():
        return product(DAILY.T, DAILY)

    constant()  # The program of a plain call must not be reused.
    for call in [(product, DAILY.T, DAILY), (constant,)]:
        assert precisions(*call) == precisions(*call, platform="cuda") == {"highest"}
        assert precisions(*call, platform="cpu") == {"lower" if ON_CPU else "highest"}


@pytest.mark.parametrize("shape", [(64,), (64, 64)], ids=["vector", "matrix"])
def test_products_keep_every_digit_however_they_are_called(shape, dtype):
    rng, problem = np.random.default_rng(0), vj.glm(*simulate(0)[:2])
    left, right = rng.normal(size=(64, 64)), rng.normal(size=shape)

    def product(left):
        return multiply(problem, SETTINGS, left=left, right=right.astype(dtype))

    def mapped(left):
        return jax.tree.map(lambda x: x[0], jax.vmap(product)(left[None]))

    for call in (product, jax.jit(product), mapped):
        found, asked_for_highest = call(left.astype(dtype))
        assert asked_for_highest != ON_CPU
        np.testing.assert_allclose(found, left @ right, rtol=0, atol=256 * np.finfo(dtype).eps)
