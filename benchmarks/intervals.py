"""The default intervals beside a long NUTS run on the selected columns of real tables."""

import functools

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import vista_jax as vj
from benchmarks import peers
from benchmarks.report import print_header, print_machine, print_row
from benchmarks.tables import load, survey

INTERVALS = {
    "diabetes": ("normal", load_diabetes),
    "Pima.te": ("bernoulli", ("MASS", "Pima.te", "type", [])),
    "NMES1988": (
        "negative_binomial",
        ("AER", "NMES1988", "visits", ["nvisits", "ovisits", "novisits"]),
    ),
    # Two hard cases: counts that are hardly overdispersed, and classes that nearly separate.
    "fertil1": ("negative_binomial", survey()["wooldridge/fertil1"]),
    "breast cancer": ("bernoulli", load_breast_cancer),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_header("data", "family", "selected", "largest gap at an end, over the width")
    for table, (family, source) in INTERVALS.items():
        X, y = load(source)
        fit = vj.fit(vj.glm(X, y, family))
        chosen = np.flatnonzero(fit.params["coef"])
        sampler = peers.nuts(functools.partial(peers.regression, family=family), 8000)
        gaps = []
        for name, draws in sampler(jax.random.key(0), X[:, chosen], y).items():
            ours = np.array(fit.interval()[name])
            theirs = np.quantile(draws, [0.025, 0.975], axis=0)
            gap = (ours[:, chosen] if name == "coef" else ours) - theirs
            gaps.append(np.max(np.abs(gap) / (theirs[1] - theirs[0])))
        print_row(table, family, chosen.size, float(max(gaps)))


if __name__ == "__main__":
    main()
