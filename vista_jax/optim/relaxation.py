"""Aitken's over-relaxation, for a fixed-point iteration whose error lies along one direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LARGEST_GAIN = 2.0
# A step that keeps more than this share of the last one suggests that the iteration has changed.
_LARGEST_SHARE = 0.5


class Relaxation(NamedTuple):
    """The last plain step, or zero at a start, and the multiple of it that was taken."""

    step: Array
    gain: Array

    def after(self, step: Array) -> Relaxation:
        """Returns the gain for `step`, which reaches the fixed point if the iteration is linear."""
        share = jnp.where(self.step != 0, step / jnp.where(self.step != 0, self.step, 1), 0)
        gain = self.gain / (1 - jnp.where(share < _LARGEST_SHARE, share, 0))
        return Relaxation(step, jnp.clip(gain, 1, _LARGEST_GAIN))
