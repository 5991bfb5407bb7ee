import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks import peers
from benchmarks.designs import simulate
from vista_jax.inference.draws import fixed_draws
from vista_jax.models.sites import flatten


@pytest.mark.parametrize("count", [2, 8, 16, 40])
def test_draws_match_the_moments(count):
    problem = vj.from_numpyro(peers.regression, *simulate(0)[:2], "normal", sparse="coef")
    draws = fixed_draws(jax.random.key(3), problem, count)
    table = np.asarray(jax.vmap(lambda draw: flatten(problem.sites, draw))(draws))
    assert_allclose(table.mean(axis=0), 0, atol=1e-6)
    assert_allclose(table.var(axis=0), 1, rtol=1e-5)
    if count == 40:
        for name in ("scale", "intercept"):
            assert_allclose(draws[name] @ draws["coef"], 0, atol=1e-4)
        assert abs(draws["scale"] @ draws["intercept"]) < 1e-4
