"""Recovering spikes from a blurred signal: learned weights, beside FISTA with a fixed weight."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import vista_jax as vj
from examples.figures import save

NOISE = 0.1
TIME = np.arange(-12, 13)
KERNEL = (1 - (TIME / 2) ** 2) * np.exp(-((TIME / 2) ** 2) / 2)  # A Ricker wavelet.


def solve(optimiser: Any, signal: jax.Array) -> jax.Array:
    def loss(spikes: jax.Array) -> jax.Array:
        return jnp.sum((jnp.convolve(spikes, KERNEL, "same") - signal) ** 2) / (2 * NOISE**2)

    def step(_: int, carry: tuple) -> tuple:
        spikes, state = carry
        value, grad = jax.value_and_grad(loss)(spikes)
        updates, state = optimiser.update(
            grad, state, spikes, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(spikes, updates), state

    start = jnp.zeros_like(signal)
    return jax.lax.fori_loop(0, 3000, step, (start, optimiser.init(start)))[0]


def main() -> dict[str, float]:
    rng, spikes = np.random.default_rng(0), np.zeros(300)
    spikes[np.arange(20, 290, 30) + rng.integers(-8, 9, 9)] = rng.choice([-1, 1], 9) * rng.uniform(
        0.7, 2, 9
    )
    signal = jnp.asarray(np.convolve(spikes, KERNEL, "same") + NOISE * rng.normal(size=300))

    tau = 4 * np.linalg.norm(KERNEL) / NOISE  # Four standard errors of a score.
    lipschitz = np.abs(np.fft.rfft(KERNEL, 1024)).max() ** 2 / NOISE**2
    links = (vj.scale_by_step_size(1 / lipschitz), vj.nesterov())
    # Slow weights let neighbouring spikes compete, as under the lasso, before any is set free.
    optimisers = {
        "FISTA": optax.chain(*links, vj.proximal_step(tau, penalty=vj.FixedWeights())),
        "VISTA": vj.vista(tau, penalty=vj.LearnedWeights(rate=0.01)),
    }
    figure, axes = plt.subplots(2, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
    errors = {}
    for ax, (name, optimiser) in zip(axes, optimisers.items(), strict=True):
        found = np.asarray(solve(optimiser, signal))
        errors[name], at = float(np.linalg.norm(found - spikes)), np.flatnonzero(found)
        title = f"{name}: {at.size} spikes for 9 real ones, error {errors[name]:.2f}"
        print(title)
        ax.plot(signal, color="0.8", label="signal")
        ax.vlines(at, 0, found[at], label="estimate")
        ax.plot(
            np.flatnonzero(spikes), spikes[spikes != 0], "o", color="C1", mfc="none", label="truth"
        )
        ax.set_title(title)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, "deconvolution")
    return errors


if __name__ == "__main__":
    main()
