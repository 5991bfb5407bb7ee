import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import vista_jax as vj
from benchmarks import gravity as benchmark
from tests.helpers import slow
from vista_jax.models.gravity.marginals import Scalar, effect_marginals
from vista_jax.models.gravity.priors import Chain

SIZE = 6


def centred_covariance(correlation):
    """That of an AR(1) series, given that it sums to zero."""
    plain = linalg.toeplitz(correlation ** np.arange(SIZE))
    return plain - np.outer(plain.sum(0), plain.sum(0)) / plain.sum()


@pytest.mark.parametrize("correlated", [True, False])
def test_exact_when_the_effects_are_seen_with_normal_noise(correlated, dtype):
    y, noise = np.array([0.9, 1.2, 0.1, -0.4, -1.3, -0.2]), np.diag([0.1, 0.3, 0.2, 1, 0.1, 0.5])
    # The fit is at a variance and correlation of no special merit, which must not matter.
    prior = 0.8 * centred_covariance(0.4)
    gain = prior @ np.linalg.inv(prior + noise)
    values, vectors = np.linalg.eigh(prior - gain @ prior)
    root = np.pad(vectors * np.sqrt(values.clip(0)), ((0, 0), (0, 2)))
    described = [(-0.2, 0.7 * np.eye(8)[6], [-1.0, 2.0]), (-0.4, np.eye(8)[7], [0.0, 1.5])]
    scalars = [Scalar(*(jnp.asarray(x, dtype) for x in one)) for one in described[: 1 + correlated]]
    arrays = (jnp.asarray(x, dtype) for x in (gain @ y, root, np.linalg.pinv(prior, 1e-10)))
    found = jax.jit(effect_marginals)(Chain(SIZE), *arrays, scalars)

    logs, logits = np.linspace(-7, 6, 66), np.linspace(-6, 6, 41)
    correlations = special.expit(logits) if correlated else np.zeros(1)
    mass = np.array(
        [
            [stats.multivariate_normal.pdf(y, cov=np.exp(v) * unit + noise) for v in logs]
            for unit in map(centred_covariance, correlations)
        ]
    )
    mass *= stats.norm.pdf(logs, -1, 2) * stats.norm.pdf(logits[:, None], 0, 1.5)[: len(mass)]
    for axis, (marginal, nodes) in enumerate(zip(found, (logs, logits), strict=False)):
        assert marginal.log_mass.dtype == dtype
        for power in (1, 2, 3):
            ours = special.softmax(marginal.log_mass) @ marginal.nodes**power
            theirs = np.average(nodes**power, weights=mass.sum(axis))
            assert_allclose(ours, theirs, rtol=0.01, atol=0.01)


@slow
def test_a_small_instance_agrees_with_nuts(tmp_path):
    fit, gaps = benchmark.gaps_from_nuts(seed=0)
    assert max(map(max, gaps.values())) < 0.15

    draws = fit.sample(jax.random.key(1), 20_000)
    for name in ("period_variance", "period_correlation"):
        lower, upper = fit.interval(0.9)[name]
        below = [np.mean(draws[name] < x) for x in (lower, fit.params[name], upper)]
        assert_allclose(below, [0.05, 0.5, 0.95], atol=0.01)
    vj.save(tmp_path / "fit", fit)
    chex.assert_trees_all_equal(vj.load(tmp_path / "fit").interval(), fit.interval())
