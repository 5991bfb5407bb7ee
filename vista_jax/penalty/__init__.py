"""Pure functions of the penalty: proximal operators, its profile, and divergences."""

from vista_jax.penalty.divergence import laplace_kl, nonsmooth_kl, normal_cross_entropy
from vista_jax.penalty.profile import (
    optimal_lam,
    profiled_curvature,
    profiled_penalty,
    profiled_slope,
)
from vista_jax.penalty.prox import prox_group_varl1, prox_varl1
from vista_jax.penalty.weights import FixedWeights, LearnedWeights, Penalty

__all__ = [
    "FixedWeights",
    "LearnedWeights",
    "Penalty",
    "laplace_kl",
    "nonsmooth_kl",
    "normal_cross_entropy",
    "optimal_lam",
    "profiled_curvature",
    "profiled_penalty",
    "profiled_slope",
    "prox_group_varl1",
    "prox_varl1",
]
