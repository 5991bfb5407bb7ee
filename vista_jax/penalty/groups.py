"""Groups of coefficients that share one weight, and so enter and leave together.

A group of `d` members costs `d` times the scalar penalty of its root mean square. Every group
quantity is therefore held once for each member, and scalar formulas apply to it unchanged.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array


def safe_sqrt(x: Array) -> Array:
    """Returns the square root, with derivatives of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups:
    """A partition of one array's entries. With no arguments, each entry stands alone.

    Attributes:
        labels: For each entry, an integer below the array's size that names its group.
        axis: Alternatively, the axis that indexes the groups.
    """

    labels: Array | None = None
    axis: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def trivial(self) -> bool:
        """Whether each entry is its own group."""
        return self.labels is None and self.axis is None

    def sum(self, x: Array) -> Array:
        """Returns the total of each entry's group."""
        if self.labels is not None:
            return jax.ops.segment_sum(x.ravel(), self.labels.ravel(), x.size)[self.labels]
        if self.axis is not None:
            others = tuple(axis for axis in range(x.ndim) if axis != self.axis % x.ndim)
            return jnp.broadcast_to(x.sum(others, keepdims=True), x.shape)
        return x

    def size(self, x: Array) -> Array:
        """Returns the number of members in each entry's group."""
        return self.sum(jnp.ones_like(x))

    def mean(self, x: Array) -> Array:
        """Returns the mean of each entry's group."""
        return x if self.trivial else self.sum(x) / self.size(x)

    def any(self, flags: Array) -> Array:
        """Returns whether any member of each entry's group is flagged."""
        return flags if self.trivial else self.sum(flags.astype(jnp.int32)) > 0

    def rms(self, x: Array) -> Array:
        """Returns the root mean square of each entry's group: `|x|` for an entry alone."""
        return jnp.abs(x) if self.trivial else safe_sqrt(self.mean(x * x))

    def direction(self, x: Array) -> Array:
        """Returns `x / rms(x)`, or zero in a group of zeros: `sign(x)` for an entry alone."""
        if self.trivial:
            return jnp.sign(x)
        size = self.rms(x)
        return x / jnp.where(size > 0, size, 1)

    def leaders(self, x: Array) -> Array:
        """Flags the first member of each group of a vector."""
        if self.labels is None:
            return jnp.ones(x.shape, bool)
        position = jnp.arange(x.size)
        return jax.ops.segment_min(position, self.labels, x.size)[self.labels] == position
