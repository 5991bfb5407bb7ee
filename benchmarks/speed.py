"""Speed and memory, each case beside its peer and in a process of its own. Times are in seconds."""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np

from benchmarks.designs import FAMILIES
from benchmarks.report import print_header, print_machine, print_row


class Measured(NamedTuple):
    first: float
    later: float
    gigabytes: float
    detail: Any


def measure(case: str, *arguments: Any) -> Measured:
    command = [sys.executable, "-m", "benchmarks.cases", case, *map(json.dumps, arguments)]
    return Measured(*json.loads(subprocess.check_output(command).splitlines()[-1]))


def mcmc() -> None:
    print_header("family", "first call", "NUTS", "later", "NUTS", "times faster", "GB", "NUTS")
    gains = []
    for family in FAMILIES:
        ours, nuts = measure("small_fit", family), measure("small_nuts", family)
        gains.append(nuts.later / ours.later)
        times = (ours.first, nuts.first, ours.later, nuts.later)
        print_row(family, *times, gains[-1], ours.gigabytes, nuts.gigabytes)
    print_row("geometric mean", "", "", "", "", statistics.geometric_mean(gains), "", "")


def _beside_peers(case: tuple[str, int, int], rows: dict[str, Measured], note: str = "") -> None:
    """Prints our rows, and those of the peers run to as many variables as the MAP path."""
    peers = ["skglm"] + ["scikit-learn"] * (case[0] == "normal")
    peers += ["glmnet"] * bool(shutil.which("Rscript"))
    rows = rows | {peer: measure("peer_path", *case, peer, rows["map"].detail) for peer in peers}
    label = "{}, {:,} x {:,}".format(*case) + note
    for name, row in rows.items():
        memory = np.nan if name == "glmnet" else row.gigabytes
        print_row(label, name, *row[:2], row.later / rows["map"].later, memory, row.detail)


def paths() -> None:
    print_header("problem", "solver", "first call", "later", "over the MAP path", "GB", "variables")
    for family in ("normal", "bernoulli"):
        for shape in ((10_000, 1000), (1000, 10_000)):
            case = (family, *shape)
            _beside_peers(case, {name: measure("path", *case, name) for name in ("map", "sbl")})
    # This case's default grid stops well short of 100 variables, and the variational path
    # separates the data soon after 70.
    case = ("bernoulli", 1000, 10_000)
    for size, methods in ((70, ("map", "sbl")), (100, ("map",))):
        grids = {name: measure("grid_to", *case, name, size).detail for name in methods}
        rows = {name: measure("path", *case, name, taus) for name, taus in grids.items()}
        _beside_peers(case, rows, f", grid to {size}")


def batch() -> None:
    print_header("256 responses", "first call", "later", "GB", "largest difference from the loop")
    loop, batched = measure("batch", False), measure("batch", True)
    print_row("loop", *loop[:3], "")
    print_row("vmap", *batched[:3], float(np.abs(np.subtract(loop.detail, batched.detail)).max()))


def scaling() -> None:
    print_header("`fit`, normal", "first call", "later", "GB", "selected")
    for shape in ((2000, 1000), (20_000, 1000), (2000, 10_000)):
        print_row("{:,} x {:,}".format(*shape), *measure("fit", *shape))
    print_row("sparse, 100,000 x 100,000, 10 million nonzeros", *measure("sparse_fit"))


def tall() -> None:
    print_header("problem", "call", "first call", "later", "over the peer", "GB", "selected")
    sizes = {"bernoulli": 500_000, "poisson": 500_000, "multinomial": 50_000, "student_t": 500_000}
    for family, rows in sizes.items():
        peer = np.nan if family == "student_t" else measure("tall_peer", family, rows).later
        for call in ("fit", "jit(fit)"):
            row = measure("tall_fit", family, rows, call != "fit")
            print_row(f"{family}, {rows:,} x 10", call, *row[:2], row.later / peer, *row[2:])


def training() -> None:
    print_header("`proximal_adam` step", "`optax.adam` step", "ratio")
    row = measure("training_steps")
    print_row(row.later, row.detail, row.later / row.detail)


def main() -> None:
    parts = {part.__name__: part for part in (mcmc, paths, batch, scaling, tall, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    print_machine("optax", "skglm", "scikit-learn")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
