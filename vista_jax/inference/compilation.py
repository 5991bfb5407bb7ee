"""How the programs are compiled, kept and batched."""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from vista_jax.inference.precision import Precision, precision_for, run_at
from vista_jax.inference.settings import Settings
from vista_jax.models.checks import is_concrete
from vista_jax.models.problem import Problem

type Program = Callable[..., Any]
type _Named = tuple[tuple[str, Any], ...]

# On a CPU each program holds a thousand or more memory maps, and Linux allows a process 65,530.
# One `jit` would keep a program for every shape that it ever saw, so each shape gets its own.
_KEPT_PROGRAMS = 16
# A program is hundreds of small kernels. With fewer LLVM passes they compile a little sooner, and
# run as fast.
_CPU_OPTIONS = {"xla_backend_optimization_level": 1}
# XLA hands large products and sums to the YNNPACK library, and a problem may limit that. The option
# has no quiet value for none, so "nothing" leaves it convolutions, which those problems lack.
_LIBRARY_OPTION = "xla_cpu_experimental_ynn_fusion_type"
_LIBRARY_OPTIONS: dict[str, dict[str, Any]] = {
    "everything": {},
    "sums": {_LIBRARY_OPTION: "LIBRARY_FUSION_TYPE_REDUCE"},
    "nothing": {_LIBRARY_OPTION: "LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"},
}


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    """Whether this version of XLA knows an option. They are not a stable interface."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(leaves: list[Any], *, library: str = "everything") -> _Named:
    """Returns the options that the user leaves open. Only an outermost `jit` may have any."""
    # Inside a caller's `jit`, even a transfer of a constant is traced.
    if jax.default_backend() != "cpu" or not is_concrete(leaves, jax.device_put(0)):
        return ()
    chosen = {flag.partition("=")[0] for flag in os.environ.get("XLA_FLAGS", "").split()}
    if jax.config.values.get("jax_disable_most_optimizations"):
        chosen.add("--xla_backend_optimization_level")
    wanted = _CPU_OPTIONS | _LIBRARY_OPTIONS[library]
    return tuple(
        (name, value)
        for name, value in wanted.items()
        if f"--{name}" not in chosen and _accepted(name, value)
    )


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled(
    function: Program,
    fixed: _Named,
    options: _Named,
    precision: Precision,
    in_turn: bool,
    shapes: Hashable,
) -> Program:
    """Jits a function at full matrix precision, which accelerators lower by default."""

    def precise(problem: Problem, settings: Settings, arguments: dict[str, Any]) -> Any:
        return run_at(
            precision,
            lambda: function(problem, settings.with_draws(problem), **arguments, **dict(fixed)),
        )

    precise.__name__ = function.__name__
    jitted = jax.jit(precise, compiler_options=dict(options))
    return jax.jit(sequential_vmap(jitted)) if in_turn else jitted


def _batches_in_turn(problem: Problem) -> bool:
    """Whether `vmap` should solve its members one after another.

    In lockstep every loop runs as long as its slowest member needs, which one CPU cannot repay.
    A model of the user's own is left in lockstep: it may close over a batched value, and a custom
    batching rule cannot.
    """
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and problem.self_contained


def program(*static: str) -> Callable[[Program], Program]:
    """Like `jax.jit` with static names, but only the programs used most recently are kept."""

    def decorate(function: Program) -> Program:
        @functools.wraps(function)
        def call(problem: Problem, settings: Settings, **arguments: Any) -> Any:
            fixed = tuple((name, arguments.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten((problem, settings, arguments))
            shapes = tuple((jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
            in_turn = not is_concrete(leaves) and _batches_in_turn(problem)
            options = _options(leaves, library=problem.cpu_library)
            precision = precision_for(leaves)
            compiled = _compiled(function, fixed, options, precision, in_turn, (structure, shapes))
            return compiled(problem, settings, arguments)

        return call

    return decorate
