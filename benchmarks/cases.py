"""The timed cases. `benchmarks.speed` runs each in a new process, by its name."""

import functools
import json
import pathlib
import subprocess
import sys
import tempfile
from typing import Any

import jax
import numpy as np
import scipy.sparse

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import respond, simulate
from benchmarks.report import first_and_later, peak_gigabytes

type Timing = tuple[float, float, Any]
POINTS, SIGNALS = 50, 80
_GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE)
n <- as.integer(a[2]); p <- as.integer(a[3])
v <- readBin(a[1], "double", n * (p + 1)); X <- matrix(v[1:(n * p)], n); y <- v[-(1:(n * p))]
for (i in 1:2) cat(system.time(f <- glmnet(X, y, a[4], nlambda = 50,
    lambda.min.ratio = as.numeric(a[5])))[["elapsed"]], "")
cat(tail(f$df, 1))
"""


def large(family: str, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(columns, rows)).T
    count = min(SIGNALS, columns // 10)
    coef = rng.choice([-1, 1], count) * np.geomspace(1, 0.2, count)
    return X, respond(rng, X[:, :count] @ coef, family)


def small_fit(family: str) -> Timing:
    X, y, _ = simulate(0, family)
    return *first_and_later(lambda: vj.fit(vj.glm(X, y, family)).interval(), 21)[:2], None


def small_nuts(family: str) -> Timing:
    X, y, _ = simulate(0, family)
    sampler = peers.nuts(functools.partial(peers.horseshoe, family=family))
    return *first_and_later(lambda: sampler(jax.random.key(0), X, y), 1)[:2], None


def path(family: str, rows: int, columns: int, method: str, taus: list | None = None) -> Timing:
    X, y = large(family, rows, columns)
    first, later, result = first_and_later(
        lambda: vj.path(vj.glm(X, y, family), taus, method=method), 2
    )
    return first, later, int(result.support_size()[-1]) if result.converged.all() else "stopped"


def grid_to(family: str, rows: int, columns: int, method: str, size: int) -> Timing:
    """Finds, untimed, a 50-point grid on which the path ends at about `size` variables."""
    problem = vj.glm(*large(family, rows, columns), family)
    search = vj.path(problem, method=method).tau[0] * 0.935 ** np.arange(POINTS)
    sizes = vj.path(problem, search, method=method).support_size()
    return 0, 0, np.geomspace(search[0], search[np.abs(sizes - size).argmin()], POINTS).tolist()


def _mcp_path(X: np.ndarray, y: np.ndarray, family: str, alphas: Any, stop: float) -> list[int]:
    """Runs skglm's solver for the family, warm-started, until `stop` variables are in."""
    from skglm import datafits, penalties, solvers

    logistic, sizes = family == "bernoulli", []
    solver = (solvers.ProxNewton if logistic else solvers.AndersonCD)(tol=1e-6)
    datafit, target = (datafits.Logistic(), 2 * y - 1) if logistic else (datafits.Quadratic(), y)
    # MCP's usual gamma of 3 is for a curvature of 1. Left at 3 on the logistic loss, whose
    # curvature here is about a tenth, skglm takes many times longer and does not converge.
    gamma = 30.0 if logistic else 3.0
    coef, fitted = np.zeros(X.shape[1] + 1), np.zeros(len(y))
    for alpha in alphas:
        coef = solver.solve(X, target, datafit, penalties.MCPenalty(alpha, gamma), coef, fitted)[0]
        sizes.append(int(np.count_nonzero(coef[:-1])))
        if sizes[-1] >= stop:
            break
    return sizes


def peer_path(family: str, rows: int, columns: int, peer: str, size: int) -> Timing:
    """Times a peer on a 50-point grid that ends where it has selected about `size` variables."""
    from sklearn.linear_model import lasso_path

    X, y = large(family, rows, columns)
    top = np.abs(X.T @ (y - y.mean())).max() / rows
    if peer == "skglm":
        search = top * 0.96 ** np.arange(200)
        first, _, sizes = first_and_later(lambda: _mcp_path(X, y, family, search[:3], size), 1)
        sizes = _mcp_path(X, y, family, search, size)
        alphas = np.geomspace(top, search[len(sizes) - 1], POINTS)
        _, later, sizes = first_and_later(lambda: _mcp_path(X, y, family, alphas, np.inf), 1)
        return first + later, later, sizes[-1]
    search, coefs, _ = lasso_path(X, y - y.mean(), alphas=top * 0.95 ** np.arange(90))
    ratio = search[np.argmax(np.count_nonzero(coefs, axis=0) >= size)] / top
    if peer == "scikit-learn":
        alphas = top * np.geomspace(1, ratio, POINTS)
        first, later, result = first_and_later(lambda: lasso_path(X, y - y.mean(), alphas=alphas))
        return first, later, int(np.count_nonzero(result[1][:, -1]))
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([X.T, y]).tofile(file := pathlib.Path(folder, "data"))
        script = pathlib.Path(folder, "path.R")
        script.write_text(_GLMNET)
        arguments = (
            script,
            file,
            rows,
            columns,
            "gaussian" if family == "normal" else "binomial",
            ratio,
        )
        first, later, count = subprocess.check_output(["Rscript", *map(str, arguments)]).split()
    return float(first), float(later), int(count)


def batch(batched: bool) -> Timing:
    X, _, coef = simulate(0)
    ys = X @ coef + np.random.default_rng(1).normal(size=(256, len(X)))
    one = jax.jit(lambda X, y: vj.fit(vj.glm(X, y)).params["coef"])
    many = jax.jit(jax.vmap(one, (None, 0)))
    first, later, result = first_and_later(
        lambda: many(X, ys) if batched else [one(X, y) for y in ys], 2
    )
    return first, later, np.asarray(result).tolist()


def fit(rows: int, columns: int) -> Timing:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    y = X[:, :10].sum(axis=1) + rng.normal(size=rows)
    first, later, result = first_and_later(lambda: vj.fit(vj.glm(X, y)), 2)
    return first, later, int(result.support_size())


def _tall(family: str, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws ten columns, of which three are real. A multinomial response has three classes."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 10))
    predictor = X[:, :3] @ [0.5, -0.4, 0.3]
    if family != "multinomial":
        return X, respond(rng, predictor, family)
    return X, np.argmax(np.outer(predictor, [-1, 0, 1]) + rng.gumbel(size=(rows, 3)), axis=1)


def tall_fit(family: str, rows: int, jitted: bool) -> Timing:
    X, y = _tall(family, rows)
    solve = jax.jit(vj.fit) if jitted else vj.fit
    first, later, result = first_and_later(lambda: solve(vj.glm(X, y, family)))
    columns = np.reshape(result.params["coef"], (X.shape[1], -1)).any(axis=1)
    return first, later, int(columns.sum()) if result.converged else "stopped"


def tall_peer(family: str, rows: int) -> Timing:
    """Times one ridge fit by scikit-learn, which selects nothing and has no intervals."""
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    X, y = _tall(family, rows)
    model = PoissonRegressor(alpha=1 / rows) if family == "poisson" else LogisticRegression()
    return *first_and_later(lambda: model.fit(X, y).coef_)[:2], None


def sparse_fit() -> Timing:
    rng, size = np.random.default_rng(0), 100_000
    X = scipy.sparse.random_array(
        (size, size), density=1e-3, format="csc", rng=rng, data_sampler=rng.standard_normal
    )
    y = X[:, :20] @ np.full(20, 2.0) + rng.normal(size=size)
    first, later, result = first_and_later(lambda: vj.fit(vj.glm(X, y)), 1)
    return first, later, int(result.support_size())


def training_steps() -> Timing:
    """Times steps on a million float32 parameters, taking the two optimisers in turn."""
    import optax

    rng = np.random.default_rng(0)
    shapes = [(784, 700), (700, 640), (640, 10)]
    params = [jax.numpy.asarray(rng.normal(size=s) / s[0] ** 0.5, "float32") for s in shapes]
    X, labels = rng.normal(size=(128, 784)).astype("float32"), rng.integers(10, size=128)

    def loss(layers: list, X: jax.Array) -> jax.Array:
        for layer in layers[:-1]:
            X = jax.nn.relu(X @ layer)
        return optax.softmax_cross_entropy_with_integer_labels(X @ layers[-1], labels).mean()

    def runner(optimiser: Any) -> Any:
        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(layers: list, state: Any, X: jax.Array) -> tuple:
            updates, state = optimiser.update(jax.grad(loss)(layers, X), state, layers)
            return optax.apply_updates(layers, updates), state

        def run() -> Any:
            carry = jax.tree.map(jax.numpy.copy, params), optimiser.init(params)
            for _ in range(30):
                carry = step(*carry, X)
            return carry

        return run

    runs = [runner(vj.proximal_adam(1e-3, 5.0, num_examples=60_000)), runner(optax.adam(1e-3))]
    times = np.array([[first_and_later(run, 1)[:2] for run in runs] for _ in range(5)])
    ours, theirs = np.median(times[..., 1], axis=0) / 30
    return times[0, 0, 0], ours, theirs


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    jax.config.update("jax_enable_x64", name != "training_steps")
    jax.config.update("jax_enable_compilation_cache", False)
    first, later, detail = globals()[name](*map(json.loads, arguments))
    print(json.dumps([first, later, peak_gigabytes(), detail]))
