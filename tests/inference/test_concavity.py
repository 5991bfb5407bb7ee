"""A calibrated variance is the response of the estimate to a tilt of the loss, penalty and all."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow, slow_in_float64


def tilted(params, tilt):
    """Three estimates with standard errors of 1, and correlations of a half."""
    error = params["coef"] - jnp.array([4.5, 5.0, 4.7])
    return error @ jnp.linalg.solve(0.5 + 0.5 * jnp.eye(3), error) / 2 - tilt @ params["coef"]


def distance(params, centre):
    return jnp.sum((params["coef"] - centre) ** 2) / 2


def errors(fit):
    return np.ptp(np.array(fit.interval()["coef"]), axis=0) / (2 * norm.ppf(0.975))


@pytest.mark.parametrize("method", ["sbl", pytest.param("map", marks=slow)])
@slow_in_float64
def test_variances_match_the_response_to_a_tilt(method, dtype):
    hyperprior = dist.Gamma(1.5, 1.0) if method == "map" else None

    def solve(tilt):
        problem = vj.from_loss(tilted, {"coef": np.zeros(3)}, tilt, num_observations=10)
        return vj.fit(problem, 2.0, method=method, hyperprior=hyperprior)

    response = [
        (solve(step).params["coef"] - solve(-step).params["coef"]) @ step / (2 * step @ step)
        for step in 0.2 * np.eye(3)
    ]
    assert np.all(np.sqrt(response) > 1.025)  # The loss alone would give 1.
    assert_allclose(errors(solve(np.zeros(3))), np.sqrt(response), rtol=0.01)


@slow
def test_a_group_is_widened_along_its_own_direction():
    """On orthonormal columns a group's length responds as one coefficient would."""
    X, _, _ = simulate(0)
    X = np.linalg.qr(X - X.mean(axis=0))[0] * np.sqrt(250)
    noise = np.random.default_rng(1).normal(size=250)
    y = noise - X @ (X.T @ noise) / 250 + 0.4 * X[:, 0]

    def solve(shift):
        problem = vj.glm(X, y + shift * X[:, 0], groups=np.arange(50) // 2)
        return vj.fit(problem, 45.0, method="map")

    fit = solve(0.0)
    gain = (solve(0.01).params["coef"][0] - solve(-0.01).params["coef"][0]) / 0.02
    along, across = errors(fit)[:2] * np.sqrt(250) / fit.params["scale"]
    assert gain > 1.03
    assert along == pytest.approx(np.sqrt(gain), rel=0.005)
    assert across == pytest.approx(1, rel=0.001)


@slow
def test_a_term_about_to_jump_to_zero_keeps_a_finite_interval(dtype):
    """The exact response is infinite where the nonzero minimum vanishes, near a score of 2."""
    widths = []
    for centre in np.linspace(0.5, 4, 36):
        problem = vj.from_loss(distance, {"coef": np.zeros(1)}, centre[None])
        fit = vj.fit(problem, 1.5, method="map")
        widths += [errors(fit)[0]] * bool(fit.params["coef"][0])
    assert 1.15 < max(widths) <= 1.5
