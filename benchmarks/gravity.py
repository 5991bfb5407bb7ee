"""The gravity model on simulated data: recovery, cost, and intervals beside NUTS."""

import argparse

import jax
import numpy as np
from numpyro.infer.util import initialize_model

import vista_jax as vj
from benchmarks import gravity_reference as reference
from benchmarks import peers
from benchmarks.report import (
    compiling_and_running,
    first_and_later,
    peak_gigabytes,
    print_header,
    print_machine,
    print_row,
    timed,
)
from examples.figures import save

# A variance has a long upper tail. With this many draws, NUTS's own error at that end is about 0.04
# of the interval's width. With a tenth as many it is 0.09, and would pass for a gap.
NUTS_DRAWS = 20_000


def selected(fit: vj.Fit) -> list[str]:
    return [name for name, x in zip(fit.labels("coef"), fit.params["coef"], strict=True) if x]


def recovery() -> None:
    print_header(
        "seed", "zeros", "real effects found", "extra", "shift", "zero_prob", "converged", "seconds"
    )
    for seed in range(100, 105):
        tables, truth = vj.simulate_gravity(jax.random.key(seed))
        seconds, fit = timed(lambda tables=tables: vj.fit(vj.gravity(**tables)))
        found, zeros = set(selected(fit)), np.mean(tables["flows"]["count"] == 0)
        counts = len(found & set(truth["coef"])), len(found - set(truth["coef"]))
        estimates = (float(fit.params[name]) for name in ("lag_shift", "zero_prob"))
        print_row(seed, f"{zeros:.1%}", *counts, *estimates, bool(fit.converged), seconds)


def path() -> None:
    tables, _ = vj.simulate_gravity(jax.random.key(100))
    problem, taus = vj.gravity(**tables), np.geomspace(250, 10, 100)
    compiling, seconds, result = compiling_and_running(lambda: vj.path(problem, taus))
    memory, data = peak_gigabytes(), reference.arrays(tables)

    arguments = {"model_args": (data, problem.priors), "dynamic_args": True}
    start, potential, *_ = initialize_model(jax.random.key(0), reference.model, **arguments)
    draws = jax.tree.map(
        lambda x: 0.1 * np.random.default_rng(0).normal(size=(40, *x.shape)), start.z
    )
    gradient = jax.jit(
        jax.grad(lambda z, data: jax.vmap(potential(data, problem.priors))(z).mean())
    )
    data = jax.device_put(data)
    one = first_and_later(lambda: gradient(draws, data), 9)[1]
    print_header(
        "points converged",
        "compiling",
        "solving",
        "one NumPyro gradient",
        "cost in gradients",
        "GB",
    )
    print_row(int(result.converged.sum()), compiling, seconds, one, seconds / one, memory)
    save(vj.plot.gravity(result)[0].figure, "gravity_path")


def gaps_from_nuts(seed: int) -> tuple[vj.Fit, dict[str, tuple[float, float]]]:
    """Returns a small fit, and each site's largest gaps in the estimate and at an end."""
    small = {"periods": 16, "origins": 6, "destinations": 9, "indicators": 5}
    tables, _ = vj.simulate_gravity(
        jax.random.key(seed), intercept=-1.0, dispersion=10.0, zero_prob=0.3, **small
    )
    problem = vj.gravity(**tables)
    fit = vj.fit(problem)
    sampler = peers.nuts(reference.model, NUTS_DRAWS, dense_mass=True, max_tree_depth=6)
    data = jax.random.key(0), reference.arrays(tables, selected(fit)), problem.priors
    # One small chain is a long run of tiny steps, which an accelerator cannot spread out.
    draws = sampler(*jax.device_put(data, jax.devices("cpu")[0]))
    gaps = {}
    for name, ends in fit.interval().items():
        ours = np.array([ends[0], fit.params[name], ends[1]])
        theirs = np.quantile(draws[name], [0.025, 0.5, 0.975], axis=0)
        ours = ours[:, ours[1] != 0] if name == "coef" else ours
        gap = np.abs(ours - theirs) / (theirs[2] - theirs[0])
        gaps[name] = float(gap[1].max()), float(gap[::2].max())
    return fit, gaps


def nuts() -> None:
    runs = [gaps_from_nuts(seed)[1] for seed in range(3)]
    print_header("site", "largest gap in the estimate, over the interval's width", "at an end")
    for name in runs[0]:
        print_row(name, *np.max([run[name] for run in runs], axis=0).tolist())


def main() -> None:
    parts = {part.__name__: part for part in (path, recovery, nuts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
