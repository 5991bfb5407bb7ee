"""A batch in lockstep on an accelerator, beside its members solved one by one on the CPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow

pytestmark = [slow, pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs a GPU or TPU")]


def on_both(solve, family, design):
    """Returns the accelerator's answers for 32 data sets, and the CPU's."""
    X, y, _ = map(np.stack, zip(*(simulate(s, family, design) for s in range(32)), strict=True))
    cpu, one = jax.devices("cpu")[0], jax.jit(lambda X, y: solve(vj.glm(X, y, family)))
    batch = jax.jit(jax.vmap(one))(X, y)
    members = [one(*jax.device_put(data, cpu)) for data in zip(X, y, strict=True)]
    assert batch[0].devices() != members[0][0].devices() == {cpu}
    return jax.device_get(batch), jax.tree.map(lambda *leaves: np.stack(leaves), *members)


@pytest.mark.parametrize(
    ("family", "design"), [("normal", "wide"), ("negative_binomial", "correlated")]
)
def test_fits_have_the_same_support_and_intervals(family, design, dtype):
    def solve(problem):
        fit = vj.fit(problem)
        return fit.converged, fit.params["coef"] != 0, *fit.interval()["coef"]

    (converged, kept, *ends), (_, wanted, lower, upper) = on_both(solve, family, design)
    assert converged.all()
    assert_array_equal(kept, wanted)
    assert_allclose((np.array(ends) - [lower, upper]) / (upper - lower), 0, atol=1e-3)


def test_paths_have_the_same_points(dtype):
    def solve(problem):
        # At float32's default tolerance, either device may stop 3e-4 from the optimum.
        path = vj.path(problem, np.geomspace(1000, 100, 10), tolerance=1e-5)
        return path.converged, path.params["coef"]

    (converged, coef), (_, wanted) = on_both(solve, "normal", "correlated")
    assert converged.all()
    assert_array_equal(coef != 0, wanted != 0)
    assert_allclose(coef, wanted, atol=1e-4)
