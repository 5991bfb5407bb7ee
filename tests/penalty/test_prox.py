import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import vista_jax as vj


def cost(u, weight, x, lam, step_x, step_lam, tau):
    return (
        tau * weight * abs(u) + (u - x) ** 2 / (2 * step_x) + (weight - lam) ** 2 / (2 * step_lam)
    )


def brute_force(x, lam, step_x, step_lam, tau):
    """Searches a fine grid of `u`; for each, the best weight is a clipped parabola's vertex."""
    u = np.linspace(0, 1, 4001)[:, None] * x
    return cost(u, np.maximum(lam - tau * step_lam * abs(u), 0), x, lam, step_x, step_lam, tau).min(
        0
    )


def random_inputs(count=400):
    rng = np.random.default_rng(0)
    return np.array(
        [
            2 * rng.normal(size=count),
            rng.uniform(-0.5, 3, count),
            *rng.lognormal(-0.3, 0.7, (3, count)),
        ]
    )


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: jax.jit(jax.vmap(f))])
def test_matches_brute_force_in_both_regimes(wrap, dtype, tolerance):
    inputs = random_inputs()
    assert 0.2 < np.mean(inputs[4] ** 2 * inputs[2] * inputs[3] < 1) < 0.8
    u, weight = wrap(vj.prox_varl1)(*inputs.astype(dtype))
    assert u.dtype == weight.dtype == dtype
    assert np.all(weight >= 0)
    reached = cost(np.asarray(u, float), np.asarray(weight, float), *inputs)
    np.testing.assert_allclose(reached, brute_force(*inputs), atol=1e-5 + tolerance)


EDGES = np.array(
    [
        [0, 1, 1, 0.5, 1],
        [0, 0, 2, 2, 1],
        [1, 1, 1, 1, 1],
        [1, 1, 2, 2, 1],
        [0.5, 1, 0.5, 1, 1],
        [1, 0, 1, 1, 0],
    ],
    float,
).T


def test_ties_and_zeros_are_optimal_with_finite_derivatives(dtype, tolerance):
    u, weight = jax.jit(vj.prox_varl1)(*EDGES.astype(dtype))
    np.testing.assert_allclose(cost(u, weight, *EDGES), brute_force(*EDGES), atol=tolerance)
    total = jax.jit(jax.grad(lambda a: sum(map(jnp.sum, vj.prox_varl1(*a)))))
    assert np.isfinite(total(EDGES.astype(dtype))).all()


def test_gradient_matches_finite_differences():
    inputs, direction = random_inputs(), np.random.default_rng(1).normal(size=(5, 400))
    total = jax.jit(lambda a: sum(map(jnp.sum, vj.prox_varl1(*a))))
    numeric = (total(inputs + 1e-7 * direction) - total(inputs - 1e-7 * direction)) / 2e-7
    np.testing.assert_allclose(np.vdot(jax.grad(total)(inputs), direction), numeric, rtol=1e-5)


def test_arguments_broadcast():
    u, weight = vj.prox_varl1(np.ones((3, 1)), np.ones(4), 0.1, 0.1, np.ones((2, 1, 1)))
    assert u.shape == weight.shape == (2, 3, 4)


@pytest.mark.parametrize("seed", range(8))
def test_group_operator_matches_numerical_minimisation(seed):
    rng = np.random.default_rng(seed)
    x, (lam, step_x, step_lam, tau) = rng.normal(size=3), rng.lognormal(0, 0.6, 4)

    def group_cost(v):
        distance = np.sum((v[:3] - x) ** 2) / step_x + (abs(v[3]) - lam) ** 2 / step_lam
        return tau * abs(v[3]) * np.linalg.norm(v[:3]) + distance / 2

    starts = [np.r_[x, 0], np.r_[0 * x, lam], np.r_[x, lam] / 2]
    best = min(minimize(group_cost, s, method="Nelder-Mead", tol=1e-10).fun for s in starts)
    reached = group_cost(np.hstack(jax.jit(vj.prox_group_varl1)(x, lam, step_x, step_lam, tau)))
    assert reached == pytest.approx(best, abs=1e-6)


def test_group_of_one_is_the_scalar_operator(dtype, tolerance):
    x, *rest = random_inputs().astype(dtype)
    u, weight = jax.jit(vj.prox_group_varl1)(x[:, None], *rest)
    np.testing.assert_allclose([u[:, 0], weight], jax.jit(vj.prox_varl1)(x, *rest), atol=tolerance)
