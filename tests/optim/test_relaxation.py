import jax.numpy as jnp
import numpy as np
import pytest

from vista_jax.optim.relaxation import Relaxation


@pytest.mark.parametrize(
    ("rate", "gain"), [(0.05, 1.0), (0.3, 1.0), (0.45, 1.0), (0.0, 2.0), (0.3, 2.0)]
)
def test_two_steps_solve_a_linear_iteration_whatever_gain_was_carried_in(rate, gain, dtype):
    x = jnp.zeros((), dtype)
    relaxation = Relaxation(x, x + gain)
    for _ in range(2):
        relaxation = relaxation.after(rate * x + 3 - x)
        x += relaxation.gain * relaxation.step
    np.testing.assert_allclose(x, 3 / (1 - rate), rtol=1e-6)


def test_a_step_that_grew_leaves_the_gain_alone(dtype):
    last = Relaxation(jnp.asarray(0.1, dtype), jnp.asarray(1.25, dtype))
    assert last.after(jnp.asarray(0.3, dtype)).gain == 1.25
