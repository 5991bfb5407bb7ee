"""What every optimiser promises."""

import functools
import io

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow, train

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 6))
Y = X @ [2, 0, 0, -1.5, 0, 0] + 0.5 + 0.1 * RNG.normal(size=60)
MASK, TAU = {"layer": {"w": True}, "b": False}, 20.0
OPTIMISERS = {
    "vista": vj.vista,
    "sgd": functools.partial(vj.proximal_sgd, 0.005),
    "adam": functools.partial(vj.proximal_adam, optax.exponential_decay(0.1, 100, 0.5)),
}


@pytest.fixture(params=OPTIMISERS)
def make(request):
    return OPTIMISERS[request.param]


def start(dtype=float):
    return {"layer": {"w": jnp.zeros(6, dtype)}, "b": jnp.zeros((), dtype)}


def loss(params):
    w = params["layer"]["w"]
    return jnp.sum((Y.astype(w.dtype) - X.astype(w.dtype) @ w - params["b"]) ** 2) / 2


run = functools.partial(train, loss=loss)


def assert_stationary(params, state, tau=TAU, atol=1e-4):
    """Checks both conditions with NumPy alone, for the half-Cauchy hyperprior."""
    w, lam = (np.asarray(tree["layer"]["w"], float) for tree in (params, vj.penalty_weights(state)))
    residual = Y - X @ w - float(params["b"])
    score = X.T @ residual
    assert np.flatnonzero(w).tolist() == [0, 3]
    np.testing.assert_allclose(score[w != 0], (tau * lam * np.sign(w))[w != 0], atol=atol)
    assert np.all(np.abs(score) <= tau * lam + atol)
    assert abs(residual.sum()) < atol
    np.testing.assert_allclose(lam * (tau * np.abs(w) + 2 * lam / (1 + lam**2)), 1, atol=atol)


def test_reaches_a_stationary_point_with_exact_zeros(make, dtype):
    optimiser = make(TAU, MASK)
    params, state = run(optimiser, start(dtype))
    assert_stationary(params, state, atol=1e-2 if dtype == np.float32 else 1e-4)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        (params, state), (start(dtype), optimiser.init(start(dtype)))
    )


def test_vista_stays_at_the_solution(dtype):
    """There the objective's changes are all rounding, so no rejection would stop a swing."""
    optimiser = vj.vista(TAU, MASK)
    advance = jax.jit(functools.partial(run, optimiser, steps=1))
    params, state = run(optimiser, start(dtype), steps=150)
    for _ in range(300):
        params, state = advance(params, state)
        assert_stationary(params, state, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["sgd", "adam"])
def test_bfloat16_parameters(name):
    params, _ = run(OPTIMISERS[name](TAU, MASK), start(jnp.bfloat16))
    assert params["layer"]["w"].dtype == jnp.bfloat16
    assert np.flatnonzero(params["layer"]["w"].astype(float)).tolist() == [0, 3]
    np.testing.assert_allclose(params["layer"]["w"].astype(float), [2, 0, 0, -1.5, 0, 0], atol=0.1)


@slow
@pytest.mark.parametrize(
    ("mask", "nonzero"),
    [
        (None, [0, 3]),
        ({"layer": True, "b": False}, [0, 3]),
        (lambda params: jax.tree.map(lambda x: x.ndim > 0, params), [0, 3]),
        ({"layer": {"w": np.arange(6) != 1}, "b": False}, [0, 1, 3]),
        (False, [0, 1, 2, 3, 4, 5]),
    ],
)
def test_masks_of_each_kind(make, mask, nonzero):
    assert np.flatnonzero(run(make(TAU, mask), start())[0]["layer"]["w"]).tolist() == nonzero


def test_vmap_over_tau(make):
    results = jax.vmap(lambda tau: run(make(tau, MASK), start()))(jnp.array([TAU, 30, 1e4]))
    for index, tau in enumerate([TAU, 30]):
        assert_stationary(*jax.tree.map(lambda x, i=index: x[i], results), tau)
    assert not results[0]["layer"]["w"][2].any()


def test_a_saved_state_resumes_identically(make):
    advance = jax.jit(functools.partial(run, make(TAU, MASK), steps=7))
    halfway = advance(start(), make(TAU, MASK).init(start()))
    leaves, structure = jax.tree.flatten(halfway)
    np.savez(file := io.BytesIO(), *leaves)
    file.seek(0)
    chex.assert_trees_all_equal(
        advance(*structure.unflatten(np.load(file).values())), advance(*halfway)
    )


@slow
@pytest.mark.parametrize("wrapper", ["clip", "inject", "finite"])
def test_inside_optax_wrappers(make, wrapper):
    optimiser = {
        "clip": lambda: optax.chain(optax.clip_by_global_norm(100.0), make(TAU, MASK)),
        "inject": lambda: optax.inject_hyperparams(lambda tau: make(tau, MASK))(tau=TAU),
        "finite": lambda: optax.apply_if_finite(make(TAU, MASK), 3),
    }[wrapper]()
    assert_stationary(*run(optimiser, start()))


@slow
@pytest.mark.parametrize(("factory", "rate"), [(vj.proximal_sgd, 0.005), (vj.proximal_adam, 0.02)])
def test_injected_directly_and_inside_multi_steps(factory, rate):
    inner = optax.inject_hyperparams(factory)(rate, TAU, MASK)
    assert_stationary(*run(optax.MultiSteps(inner, 2), start(), steps=1600))


def test_fixed_weights_give_the_lasso(make):
    reference = Lasso(TAU / 60, tol=1e-14).fit(X, Y)
    w = run(make(TAU, MASK, penalty=vj.FixedWeights()), start(), steps=900)[0]["layer"]["w"]
    np.testing.assert_allclose(w, reference.coef_, atol=1e-6)
    np.testing.assert_array_equal(w != 0, reference.coef_ != 0)


def test_given_weights_give_the_adaptive_lasso():
    weights = np.array([0.5, 1, 0.01, 2, 1, 1])
    penalty = vj.FixedWeights({"layer": weights, "b": 1.0})
    w = run(OPTIMISERS["sgd"](TAU, MASK, penalty=penalty), start())[0]["layer"]["w"]
    np.testing.assert_allclose(
        w, Lasso(TAU / 60, tol=1e-14).fit(X / weights, Y).coef_ / weights, atol=1e-6
    )


@slow
def test_labelled_groups_enter_together(make):
    groups = {"layer": np.array([7, 7, 1, 3, 1, 5]), "b": None}
    w = run(make(TAU, MASK, groups=groups), start())[0]["layer"]["w"]
    assert np.flatnonzero(w).tolist() == [0, 1, 3]


def test_misuse_says_what_to_pass(make):
    optimiser = make(TAU, MASK)
    with pytest.raises(ValueError, match="needs `params`"):
        optimiser.update(start(), optimiser.init(start()))
    with pytest.raises(ValueError, match=r"shape \(5,\).*array of shape \(6,\)"):
        make(TAU, {"layer": np.ones(5, bool), "b": False}).init(start())
    with pytest.raises(ValueError, match="pytree prefix"):
        make(TAU, {"other": True}).init(start())
    with pytest.raises(ValueError, match="tau must be"):
        make(-1.0)


def test_momentum_does_not_amplify_an_overshoot():
    """Without restarts, it diverges at step sizes above 4/3 over the curvature."""

    def distance(share):
        step_size = share / np.linalg.norm(design, 2) ** 2
        links = vj.scale_by_step_size(step_size), vj.nesterov(), vj.proximal_step(0.0, False)
        params, _ = run(optax.chain(*links), start())
        return jnp.abs(jnp.append(params["layer"]["w"], params["b"]) - reference).max()

    design = np.column_stack([X, np.ones(len(X))])
    reference = np.linalg.lstsq(design, Y)[0]
    np.testing.assert_allclose(jax.vmap(distance)(jnp.array([0.5, 1.4, 1.5])), 0, atol=1e-9)


def test_vista_needs_the_loss():
    with pytest.raises(ValueError, match="value_fn=loss"):
        vj.vista(TAU).update(start(), vj.vista(TAU).init(start()), start())


@slow
def test_vista_is_its_public_links():
    links = optax.chain(vj.scale_by_curvature(), vj.nesterov(), vj.proximal_step(TAU, MASK))
    chex.assert_trees_all_equal(
        *(run(o, start(), steps=9) for o in (vj.trust_region(links), vj.vista(TAU, MASK)))
    )


def test_minibatches_find_the_support_with_less_error_than_the_lasso():
    rate = optax.cosine_decay_schedule(0.05, 3000)
    optimiser = vj.proximal_adam(rate, 150.0, num_examples=250)

    @jax.jit
    def train(X, y):
        def step(carry, rows):
            coef, state = carry
            updates, state = optimiser.update(
                X[rows].T @ (X[rows] @ coef - y[rows]) / 32, state, coef
            )
            return (optax.apply_updates(coef, updates), state), None

        batches = jax.random.randint(jax.random.key(0), (3000, 32), 0, 250)
        return jax.lax.scan(step, (jnp.zeros(50), optimiser.init(jnp.zeros(50))), batches)[0][0]

    errors = []
    for X, y, truth in map(simulate, range(5)):
        coef = train(X, y)
        np.testing.assert_array_equal(coef != 0, truth != 0)
        fits = (
            Lasso(alpha, fit_intercept=False).fit(X, y).coef_ for alpha in np.geomspace(0.05, 1, 60)
        )
        lasso = next(c for c in fits if np.array_equal(c != 0, truth != 0))
        errors.append(np.linalg.norm([coef - truth, lasso - truth], axis=1))
    ours, theirs = np.mean(errors, axis=0)
    assert ours < theirs / 2
