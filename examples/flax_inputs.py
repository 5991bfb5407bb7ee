"""A Flax network that finds, on minibatches, the 5 inputs of 100 that matter."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import vista_jax as vj

ROWS, BATCH, STEPS = 4000, 128, 6000
REAL = (3, 17, 42, 68, 91)
NETWORK = nn.Sequential([nn.Dense(32), nn.gelu, nn.Dense(32), nn.gelu, nn.Dense(1), jnp.ravel])


def simulate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    X = jax.random.normal(key, (ROWS, 100))
    a, b, c, d, e = X[:, REAL].T
    noise = 0.5 * jax.random.normal(jax.random.fold_in(key, 1), (ROWS,))
    return X, jnp.sin(2 * a) + b * (1 + c) + jnp.abs(d) + 0.5 * e + noise


def loss(params: Any, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((NETWORK.apply(params, X) - y) ** 2) / 2


def train(optimiser: Any, key: jax.Array, X: jax.Array, y: jax.Array) -> Any:
    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        batch = jax.random.randint(key, (BATCH,), 0, ROWS)
        updates, state = optimiser.update(jax.grad(loss)(params, X[batch], y[batch]), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = NETWORK.init(key, X)
    return jax.lax.scan(step, (params, optimiser.init(params)), jax.random.split(key, STEPS))[0][0]


def first_kernel(params: Any) -> Any:
    return jax.tree.map_with_path(
        lambda path, _: jax.tree_util.keystr(path).endswith("['layers_0']['kernel']"), params
    )


def main(seed: int = 0) -> tuple[list[int], float, float]:
    keys = jax.random.split(jax.random.key(seed), 3)
    data, held_out = simulate(keys[0]), simulate(keys[1])
    rate = optax.cosine_decay_schedule(0.01, STEPS)
    # The weights that leave one input are one row of the kernel, so axis 0 indexes the groups.
    # Tau starts low, so that the network learns something before any input is shut out.
    tau = optax.linear_schedule(0.0, 300.0, STEPS // 4)
    sparse = vj.proximal_adam(rate, tau, first_kernel, groups=0, num_examples=ROWS)
    params, dense = (train(opt, keys[2], *data) for opt in (sparse, optax.adam(rate)))
    kept = jnp.flatnonzero(params["params"]["layers_0"]["kernel"].any(axis=1)).tolist()
    losses = float(loss(params, *held_out)), float(loss(dense, *held_out))
    print(f"Inputs kept: {kept}; real: {list(REAL)}")
    print("Held-out loss: {:.3f} with proximal_adam, {:.3f} with adam".format(*losses))
    return kept, *losses


if __name__ == "__main__":
    main()
