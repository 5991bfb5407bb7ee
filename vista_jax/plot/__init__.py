"""Figures of fits and paths. They need the `plot` extra, and take and return Matplotlib axes."""

from vista_jax.interop.extras import needs_extra

with needs_extra("vista_jax.plot", "plot"):
    import matplotlib  # noqa: F401

from vista_jax.plot.forest import effects, intervals
from vista_jax.plot.trajectories import gravity, path

__all__ = ["effects", "gravity", "intervals", "path"]
