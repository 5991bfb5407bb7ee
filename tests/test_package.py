import ast
import doctest
import importlib
import inspect
import pkgutil
import sys

import pytest

import vista_jax as vj
from tests.helpers import ROOT, run_python, slow

LAYERS = {
    "penalty": 0,
    "optim": 1,
    "models": 2,
    "inference": 3,
    "interop": 4,
    "plot": 4,
    "sklearn": 4,
}


def test_imports_run_one_way():
    package, seen = ROOT / "vista_jax", 0
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS[file.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (
                    f"{getattr(node, 'module', '')}.{a.name}".strip(".") for a in node.names
                ):
                    if name.startswith("vista_jax"):
                        assert LAYERS[name.split(".")[1]] <= own, f"{file} imports {name}"
                        seen += 1
    assert seen > 100


def test_every_signature_can_be_read():
    """`inspect.signature` evaluates annotations, so it fails on a name that only mypy imports."""
    seen = 0
    for found in pkgutil.walk_packages(vj.__path__, "vista_jax."):
        for value in list(vars(importlib.import_module(found.name)).values()):
            if getattr(value, "__module__", None) == found.name:
                members = vars(value) if inspect.isclass(value) else ()
                for member in (value, *(getattr(value, name, None) for name in members)):
                    if inspect.isfunction(member):
                        inspect.signature(member)
                        seen += 1
    assert seen > 500


def test_import_changes_nothing_and_extras_are_named():
    code = """
import sys, jax
before = dict(jax.config.values)
optional = ["matplotlib", "sklearn", "arviz_base", "pandas", "polars", "flax"]
sys.modules.update(dict.fromkeys(optional))  # Importing any of them now fails.
import vista_jax as vj
assert all(jax.config.values[name] == value for name, value in before.items())
for use in (lambda: vj.plot, lambda: vj.sklearn, lambda: vj.to_arviz(None, None)):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    printed = run_python(code)
    for extra in ("plot", "sklearn", "arviz"):
        assert f"vista-jax[{extra}]" in printed


@pytest.mark.parametrize(
    "module",
    ["penalty.prox", "optim.optimisers", pytest.param("models.glm", marks=pytest.mark.slow)],
)
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(f"vista_jax.{module}"))
    assert result.attempted
    assert not result.failed


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_a_loop_over_shapes_frees_old_programs():
    code = """
import functools, gc, numpy as np, vista_jax as vj
from vista_jax.inference import compilation
compilation._compiled = functools.lru_cache(1)(compilation._compiled.__wrapped__)
for rows in (30, 31, 32):
    X = np.random.default_rng(0).normal(size=(rows, 3))
    vj.fit(vj.glm(X[:, :2], X.sum(axis=1)), method="map")
    gc.collect()
    print(len(open("/proc/self/maps").readlines()))
"""
    first, _, last = map(int, run_python(code).split())
    assert last - first < 300  # One program holds about a thousand.
