"""The warning that weights are on a scale at which their sum is no sample size."""

import warnings

import jax
import numpy as np
import pytest

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow_in_float64, support

X, Y, _ = simulate(0)
RNG = np.random.default_rng(0)
UNEVEN = RNG.lognormal(0, 0.5, 250)
ORDINARY = {
    "counts": RNG.integers(0, 1000, 250),
    "rounded counts": (RNG.integers(0, 1000, 250) / 7).astype(np.float32) * 7,
    "a mask": np.arange(250) < 20,
    "mean one": UNEVEN / UNEVEN.mean(),
    "Bayesian bootstrap": 250 * RNG.dirichlet(np.ones(250)),
    "decay": 0.95 ** np.arange(250),
    "kernel": np.exp(-(X[:, 0] ** 2) * 10),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_counts_and_weights_near_one_pass_quietly(name):
    with warnings.catch_warnings(action="error"):
        problem = vj.glm(X, Y, weights=ORDINARY[name])
    assert problem.num_observations == pytest.approx(ORDINARY[name].sum(), rel=1e-5)


def test_the_warning_gives_both_sizes_and_points_at_the_call():
    shares = (np.arange(250) < 200) / 200
    with pytest.warns(vj.WeightsWarning, match=r"their sum, 1\. .* worth 200 rows") as caught:
        vj.glm(X, Y, weights=shares)
    assert caught[0].filename == __file__


def test_the_exposures_of_poisson_rates_pass_quietly(dtype):
    exposure = (20 * UNEVEN).astype(dtype)
    counts = np.random.default_rng(0).poisson(exposure / 10)
    with warnings.catch_warnings(action="error"):
        vj.glm(X, counts.astype(dtype) / exposure, "poisson", weights=exposure)
    with pytest.warns(vj.WeightsWarning):
        vj.glm(X, counts, "poisson", weights=exposure)


def test_traced_weights_are_taken_as_they_are():
    total = jax.jit(lambda w: vj.glm(X, Y, weights=w).num_observations)
    with warnings.catch_warnings(action="error"):
        assert total(np.full(250, 1 / 250)) == pytest.approx(1, rel=1e-5)


@slow_in_float64
@pytest.mark.parametrize(
    ("w", "harm", "sign"), [(UNEVEN / UNEVEN.sum(), "missed", -1), (1000 * UNEVEN, "false", 1)]
)
def test_the_harm_is_real_and_the_remedy_works(w, harm, sign, dtype):
    with pytest.warns(vj.WeightsWarning, match=harm):
        misled = vj.fit(vj.glm(X, Y, weights=w))
    assert np.sign(misled.support_size() - 6) == sign
    with warnings.catch_warnings(action="error"):
        assert support(vj.fit(vj.glm(X, Y, weights=w * w.sum() / (w @ w)))) == list(range(6))
