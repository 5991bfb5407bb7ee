"""VISTA in a hand-written optax loop, on a nested pytree of which one leaf is penalised."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import vista_jax as vj


def main() -> dict:
    X = jax.random.normal(jax.random.key(0), (200, 20))
    y = 1 + 2 * X[:, 3] - X[:, 11] + jax.random.normal(jax.random.key(1), (200,))

    def loss(params: dict) -> jax.Array:
        return jnp.sum((y - X @ params["linear"]["kernel"] - params["linear"]["bias"]) ** 2) / 2

    optimiser = vj.vista(tau=60.0, mask={"linear": {"kernel": True, "bias": False}})

    @jax.jit
    def step(params: dict, state: Any) -> tuple[dict, Any]:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    params = {"linear": {"kernel": jnp.zeros(20), "bias": jnp.zeros(())}}
    state, steps = optimiser.init(params), 0
    while vj.stationarity(state) > 1e-3 and steps < 500:
        (params, state), steps = step(params, state), steps + 1
    kernel, lam = params["linear"]["kernel"], vj.penalty_weights(state)["linear"]["kernel"]
    print(f"{vj.stationarity(state):.1e} standard errors from stationarity after {steps} steps")
    for j in jnp.flatnonzero(kernel):
        print(f"kernel[{j}] = {kernel[j]:.3f}, with lambda {lam[j]:.4f}")
    return params


if __name__ == "__main__":
    main()
