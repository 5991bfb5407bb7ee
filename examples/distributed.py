"""One fit whose rows are spread over processes. Start this once on each machine:

    python -m examples.distributed --coordinator FIRST_HOST:PORT --processes 2 --rank 0

`examples/launch.sh` starts every process on the CPU of one machine.
"""

import argparse
import json

import jax
import numpy as np

import vista_jax as vj


def simulate() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1001, 20))
    return X, X[:, 2] - 0.5 * X[:, 7] + rng.normal(size=1001)


@jax.jit
def fit_rows(X: jax.Array, y: jax.Array, weights: jax.Array) -> vj.Fit:
    return vj.fit(vj.glm(X, y, weights=weights))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="the address of rank 0, with a port")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--rank", type=int, required=True)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Left to itself, JAX would listen on every interface and probe for a cloud's cluster.
    jax.distributed.initialize(
        args.coordinator,
        args.processes,
        args.rank,
        coordinator_bind_address=args.coordinator,
        cluster_detection_method="deactivate",
    )
    # A real job would read only this process's rows.
    mine = [part[args.rank :: args.processes] for part in simulate()]
    fit = jax.device_get(fit_rows(*vj.shard_rows(*mine)))
    if args.rank == 0:
        print(json.dumps({"converged": bool(fit.converged), "coef": fit.params["coef"].tolist()}))


if __name__ == "__main__":
    main()
