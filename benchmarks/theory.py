"""The paper's two instability experiments, and its oracle theorem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vista_jax as vj
from benchmarks.report import print_header, print_row


def two_columns(correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns 100 rows with coefficients of 2 and 0."""
    a, b, noise = np.random.default_rng(0).normal(size=(3, 100))
    return np.column_stack([a, correlation * a + np.sqrt(1 - correlation**2) * b]), 2 * a + noise


@jax.jit
def descend(X: jax.Array, y: jax.Array, start: jax.Array, tau: float) -> jax.Array:
    """Runs `vista` from a start, with the noise scale known."""
    optimiser = vj.vista(tau)

    def loss(coef: jax.Array) -> jax.Array:
        return jnp.sum((y - X @ coef) ** 2) / 2

    def step(_: int, carry: tuple) -> tuple[jax.Array, Any]:
        coef, state = carry
        value, grad = jax.value_and_grad(loss)(coef)
        updates, state = optimiser.update(grad, state, coef, value=value, grad=grad, value_fn=loss)
        return coef + updates, state

    return jax.lax.fori_loop(0, 500, step, (start, optimiser.init(start)))[0]


def instability() -> None:
    grid = np.linspace(-4, 4, 51)
    starts = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    print_header(
        "correlation", "starts that end on the first column", "the second", "both", "`fit`"
    )
    for correlation in (0.0, 0.9, 0.99, 0.999, 0.9999, 1.0):
        X, y = two_columns(correlation)
        ends = np.asarray(jax.vmap(descend, (None, None, 0, None))(X, y, starts, 100.0)) != 0
        shares = [f"{np.mean((ends == s).all(axis=1)):.0%}" for s in ([1, 0], [0, 1], [1, 1])]
        coef = np.asarray(vj.fit(vj.glm(X, y)).params["coef"])
        print_row(str(correlation), *shares, f"{coef[0]:.2f}, {coef[1]:.2f}")


def oracle() -> None:
    """With tau = 2 * N**0.6, the support is found, and the estimate nears least squares on it."""
    print_header(
        "rows", "exact support", "distance from the oracle, in standard errors", "sd of the z-score"
    )
    truth, rng = np.r_[1.0, -0.5, np.zeros(8)], np.random.default_rng(0)
    for rows in (50, 500, 5000):
        X = rng.normal(size=(200, rows, 10))
        y = X @ truth + rng.normal(size=(200, rows))
        coef = np.asarray(jax.vmap(descend, (0, 0, None, None))(X, y, np.zeros(10), 2 * rows**0.6))
        ideal = np.einsum("rpn,rn->rp", np.linalg.pinv(X[..., :2]), y)
        gap, z = ((coef[:, :2] - other) * rows**0.5 for other in (ideal, truth[:2]))
        exact = np.mean(((coef != 0) == (truth != 0)).all(axis=1))
        print_row(rows, float(exact), float(np.median(np.abs(gap))), float(z.std()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    instability()
    oracle()
