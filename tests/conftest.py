"""Tests run in float64 unless they ask for `dtype`. A cache shares compiled programs."""

import os
import pathlib

os.environ.setdefault("MPLBACKEND", "Agg")
# Workers and subprocesses share a GPU, and by default each would claim three quarters of it.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(pathlib.Path(__file__).parents[1] / ".cache")
)

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Frees the tests' own programs before Linux's limit of 65,530 memory maps ends the process."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def tolerance(dtype):
    return 2e-4 if dtype == np.float32 else 1e-9


@pytest.fixture
def full_precision():
    """The matrix precision inside a fit, for tests of its parts. Public calls set their own."""
    with jax.default_matmul_precision("highest"):
        yield
