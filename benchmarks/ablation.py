"""What each link of VISTA is worth (Supp. 2), as medians over ten data sets.

Steps are those taken to come within 1e-6 of where the chain ends. The objective is not convex, so
the excess of that end over the best chain's is shown too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vista_jax as vj
from benchmarks.designs import simulate
from benchmarks.report import print_header, print_row

STEPS, TAU, SEEDS = 3000, 100.0, range(10)


def chains(lipschitz: jax.Array) -> dict[str, Any]:
    prox, fixed = vj.proximal_step(TAU), vj.scale_by_step_size(1 / lipschitz)
    paper = {"shrink": 0.25, "grow": 2.0, "restart_after": 3}
    moments = optax.chain(vj.scale_by_moments(), vj.nesterov(), prox)
    return {
        "fixed step": optax.chain(fixed, prox),
        "trust region": vj.trust_region(optax.chain(fixed, prox)),
        "and Nesterov": vj.trust_region(optax.chain(fixed, vj.nesterov(), prox)),
        "and the moving average": vj.trust_region(moments),
        "the same, with the paper's constants": vj.trust_region(moments, **paper),
        "or curvature (`vista`)": vj.vista(TAU),
    }


@jax.jit
def objectives(X: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
    """Returns the objective at every step of every chain."""

    def loss(coef: jax.Array) -> jax.Array:
        return jnp.sum((y - X @ coef) ** 2) / 2

    def trace(optimiser: Any) -> jax.Array:
        def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
            coef, state = carry
            value, grad = jax.value_and_grad(loss)(coef)
            updates, new = optimiser.update(
                grad, state, coef, value=value, grad=grad, value_fn=loss
            )
            return (coef + updates, new), value + jnp.sum(vj.penalty.profiled_penalty(coef, TAU))

        start = jnp.zeros(X.shape[1])
        return jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)[1]

    return tuple(map(trace, chains(jnp.linalg.norm(X, 2) ** 2).values()))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    columns = []
    for scales in (1.0, np.geomspace(0.3, 30, 50)):
        steps, best = [], []
        for seed in SEEDS:
            X, y, _ = simulate(seed)
            traces = np.array(objectives(X * scales, y))
            settled = traces <= traces.min(axis=1, keepdims=True) + 1e-6
            steps.append(settled.argmax(axis=1))
            best.append(traces.min(axis=1) - traces.min())
        medians = np.median(steps, axis=0)
        columns += [[f"{s:.0f}" if s < 0.95 * STEPS else f"over {STEPS}" for s in medians]]
        columns += [np.median(best, axis=0).round(1).tolist()]
    print_header("chain", "steps", "excess", "steps, columns scaled 0.3 to 30", "excess")
    for row in zip(chains(jnp.ones(())), *columns, strict=True):
        print_row(*row)


if __name__ == "__main__":
    main()
