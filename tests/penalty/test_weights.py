import jax
import numpy as np

import vista_jax as vj


def test_a_learned_weight_takes_a_convex_step_of_the_operator():
    rng = np.random.default_rng(0)
    size, lam, step_size, tau = rng.lognormal(-0.5, 1.5, (4, 500))
    new_size, new_lam = map(
        np.asarray, jax.jit(vj.LearnedWeights().prox)(size, lam, step_size, tau, 0.0)
    )
    kept, slope = new_size > 0, 1 / lam - 2 * lam / (1 + lam**2)
    assert 0.2 < kept.mean() < 0.9
    assert np.all(new_lam > 0)
    # The optimality condition of the weight gives the step size that it must have had.
    step = (new_lam - lam) / (slope - tau * new_size)
    assert np.all(step > 0)
    assert np.all((tau**2 * step_size * step)[kept] <= 0.5 + 1e-9)
    expected = jax.jit(vj.prox_varl1)(size, lam + step * slope, step_size, step, tau)
    np.testing.assert_allclose(
        np.array(expected)[:, kept], [new_size[kept], new_lam[kept]], rtol=1e-7
    )
