"""Exact zeros, low bias and calibrated intervals: the Sparse Bayesian Lasso and VISTA on JAX."""

from vista_jax.inference.api import ConvergenceWarning, fit, path
from vista_jax.inference.results import Fit, Path
from vista_jax.models.bridge import from_numpyro
from vista_jax.models.checks import SeparationWarning
from vista_jax.models.glm import glm
from vista_jax.models.loss import from_loss
from vista_jax.models.problem import Problem
from vista_jax.optim.momentum import nesterov
from vista_jax.optim.optimisers import proximal_adam, proximal_sgd, vista
from vista_jax.optim.preconditioners import scale_by_curvature, scale_by_moments, scale_by_step_size
from vista_jax.optim.proposal import Proposal
from vista_jax.optim.proximal import penalty_weights, proximal_step, stationarity
from vista_jax.optim.status import Status
from vista_jax.optim.trust_region import trust_region
from vista_jax.penalty.prox import prox_group_varl1, prox_varl1
from vista_jax.penalty.weights import FixedWeights, LearnedWeights
