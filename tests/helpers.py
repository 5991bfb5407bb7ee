"""Independent references. Most tests use 250 rows and 50 columns, so that they share programs."""

import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm

from benchmarks.designs import simulate

ROOT = pathlib.Path(__file__).parents[1]
slow = pytest.mark.slow
# For a test with a program of its own. `make test` keeps the precision that fails more easily.
slow_in_float64 = pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=slow)], indirect=True
)


def support(result):
    return np.flatnonzero(result.params["coef"]).tolist()


def refit(X, y, columns, family="normal", **options):
    """The unpenalised fit on some columns, by statsmodels, with the intercept first."""
    kind = {
        "normal": sm.families.Gaussian,
        "bernoulli": sm.families.Binomial,
        "poisson": sm.families.Poisson,
    }
    return sm.GLM(y, sm.add_constant(X[:, columns]), kind[family](), **options).fit()


def frame(seed=0):
    """A frame that codes to 50 columns. `x0` and `town` matter."""
    X, rng = simulate(seed).X, np.random.default_rng(seed + 1)
    table = pd.DataFrame(X[:, :46], columns=[f"x{j}" for j in range(46)])
    table["town"] = rng.choice(["Ayr", "Bath", "Cork"], 250)
    table["size"] = pd.Categorical(
        rng.choice(["small", "mid", "big"], 250), ["small", "mid", "big"]
    )
    return table, 2 * table.x0 + 3 * (table.town == "Cork") + rng.normal(size=250)


def train(optimiser, params, state=None, steps=600, *, loss):
    """`scan` itself refuses a state whose structure or dtypes change."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(
        step, (params, optimiser.init(params) if state is None else state), length=steps
    )[0]


def run_python(code, *arguments, **environment):
    """Runs code in a new process, and returns what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
