"""Exact zeros, low bias and calibrated intervals: the Sparse Bayesian Lasso and VISTA on JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from vista_jax.inference.api import fit, path
from vista_jax.inference.cautions import ConvergenceWarning, OverdispersionWarning
from vista_jax.inference.results import Fit, Path
from vista_jax.interop.arviz import to_arviz
from vista_jax.interop.sharding import shard_rows
from vista_jax.interop.storage import load, save
from vista_jax.models.bridge import from_numpyro
from vista_jax.models.checks import SeparationWarning
from vista_jax.models.glm import glm
from vista_jax.models.gravity.build import gravity
from vista_jax.models.gravity.lag import lag_filter
from vista_jax.models.gravity.priors import AR1, CAR, Graph
from vista_jax.models.gravity.simulation import simulate_gravity
from vista_jax.models.loss import from_loss
from vista_jax.models.problem import Problem
from vista_jax.models.row_weights import WeightsWarning
from vista_jax.optim.momentum import nesterov
from vista_jax.optim.optimisers import proximal_adam, proximal_sgd, vista
from vista_jax.optim.preconditioners import scale_by_curvature, scale_by_moments, scale_by_step_size
from vista_jax.optim.proposal import Proposal
from vista_jax.optim.proximal import penalty_weights, proximal_step, stationarity
from vista_jax.optim.status import Status
from vista_jax.optim.trust_region import trust_region
from vista_jax.penalty.prox import prox_group_varl1, prox_varl1
from vista_jax.penalty.weights import FixedWeights, LearnedWeights

__version__ = "0.1.0"
__all__ = [
    "AR1",
    "CAR",
    "ConvergenceWarning",
    "Fit",
    "FixedWeights",
    "Graph",
    "LearnedWeights",
    "OverdispersionWarning",
    "Path",
    "Problem",
    "Proposal",
    "SeparationWarning",
    "Status",
    "WeightsWarning",
    "fit",
    "from_loss",
    "from_numpyro",
    "glm",
    "gravity",
    "lag_filter",
    "load",
    "nesterov",
    "path",
    "penalty_weights",
    "prox_group_varl1",
    "prox_varl1",
    "proximal_adam",
    "proximal_sgd",
    "proximal_step",
    "save",
    "scale_by_curvature",
    "scale_by_moments",
    "scale_by_step_size",
    "shard_rows",
    "simulate_gravity",
    "stationarity",
    "to_arviz",
    "trust_region",
    "vista",
]


def __getattr__(name: str) -> _ModuleType:
    """Loads `vj.plot` and `vj.sklearn` on first use, since they need optional dependencies."""
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
