import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import refit, slow, slow_in_float64, support
from vista_jax.inference import compilation
from vista_jax.inference.settings import Settings
from vista_jax.models.design import Dense
from vista_jax.models.gravity.problem import Gravity

cpu_only = pytest.mark.skipif(jax.default_backend() != "cpu", reason="The options are for CPUs.")


@compilation.program()
def total(problem, settings):
    return jnp.sum(problem.weights)


def test_a_constant_problem_works_inside_any_transformation():
    problem = vj.glm(*simulate(0)[:2])
    settings = Settings(False, 50, 40, None, 1e-5, 10, 1.0, None)

    def scaled(x):
        return x * total(problem, settings)

    assert scaled(1.0) == jax.jit(scaled)(1.0) == jax.grad(scaled)(1.0) == 250
    assert jax.vmap(scaled)(jnp.ones(1)) == jax.lax.map(scaled, jnp.ones(1)) == 250


@cpu_only
def test_options_that_xla_does_not_know_are_left_out(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    known = ("xla_backend_optimization_level", 1)
    monkeypatch.setattr(compilation, "_CPU_OPTIONS", dict([known, ("xla_no_such_option", 1)]))
    assert compilation._options([]) == (known,)


@cpu_only
@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--xla_backend_optimization_level=3", ["xla_cpu_ftz"]),
        (" --xla_cpu_ftz  --xla_backend_optimization_level=0", []),
        ("--xla_dump_to=xla_cpu_ftz", ["xla_backend_optimization_level", "xla_cpu_ftz"]),
    ],
)
def test_the_users_own_flags_are_not_overridden(flags, kept, monkeypatch):
    options = {"xla_backend_optimization_level": 1, "xla_cpu_ftz": True}
    monkeypatch.setattr(compilation, "_CPU_OPTIONS", options)
    monkeypatch.setattr(compilation, "_accepted", lambda name, value: True)
    jax.devices()  # XLA reads the variable when it starts, and must not see these flags.
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert list(dict(compilation._options([]))) == kept


@cpu_only
def test_jaxs_own_switch_for_quick_compilation_is_not_overridden(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    switch, levels = "jax_disable_most_optimizations", []
    before = jax.config.values[switch]
    try:
        for disabled in (False, True):
            jax.config.update(switch, disabled)
            levels.append(dict(compilation._options([])).get("xla_backend_optimization_level"))
    finally:
        jax.config.update(switch, before)
    assert levels == [1, None]


@cpu_only
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_the_designs_products_are_kept_from_the_library_that_is_slow_at_them(family, monkeypatch):
    """A value that XLA stopped accepting would be left out without a word."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    problem = vj.glm(*simulate(0, family)[:2], family)
    options = compilation._options([], library=problem.cpu_library)

    @jax.jit
    def gradient(design, residual):
        return jax.linear_transpose(design.dot, jnp.ones(64))(residual)

    lowered = gradient.lower(Dense(jnp.ones((64, 10_000))), jnp.ones(10_000))
    if "ynn_fusion" not in lowered.compile().as_text():
        pytest.skip("This XLA does its own products.")
    assert "ynn_fusion" not in lowered.compile(dict(options)).as_text()


@cpu_only
def test_gravitys_sums_are_kept_from_that_library_quietly(monkeypatch, capfd):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    options = compilation._options([], library=Gravity.cpu_library)
    lowered = jax.jit(lambda x: x.sum(axis=(0, 2))).lower(jnp.ones((48, 27, 44)))
    if "ynn_fusion" not in lowered.compile().as_text():
        pytest.skip("This XLA does its own sums.")
    capfd.readouterr()
    assert "ynn_fusion" not in lowered.compile(dict(options)).as_text()
    assert not capfd.readouterr().err


@slow
def test_a_new_number_of_rows_compiles_only_the_program_that_can_be_freed(caplog):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(53, 37))
    y = rng.poisson(np.exp(1 + X[:, 0]))
    vj.fit(vj.glm(X[1:], y[1:], "poisson"), method="map")
    with jax.log_compiles():
        assert support(vj.fit(vj.glm(X, y, "poisson"), method="map")) == [0]
    (compiled,) = (line for line in caplog.messages if line.startswith("Finished XLA compilation"))
    assert "automatic_fit" in compiled


@slow_in_float64
def test_a_fit_compiled_as_for_users_matches_statsmodels(dtype, monkeypatch):
    """`make test` turns optimisation off for the other tests."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    X, y, _ = simulate(0)
    fit, reference = vj.fit(vj.glm(X, y)), refit(X, y, range(6))
    assert support(fit) == list(range(6))
    ends = np.array(fit.interval()["coef"])[:, :6]
    assert np.all(np.abs(ends - reference.conf_int()[1:].T) < 0.3 * reference.bse[1:])
