"""The MAP and variational objectives of a problem, in the form that the solver takes."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from vista_jax.inference.settings import Settings
from vista_jax.models.problem import Moments, Problem
from vista_jax.models.sites import Params, unflatten
from vista_jax.optim.newton import Variables
from vista_jax.penalty.divergence import nonsmooth_kl
from vista_jax.penalty.hyperprior import rho
from vista_jax.penalty.profile import joint_penalty

# The furthest that one step moves a log or a logit. Along a flat direction, such as a large df, a
# step could otherwise leap to where a density is all rounding error, and looks like a minimum.
_REACH = 3.0


@dataclasses.dataclass(frozen=True)
class Misfit:
    """The smooth part of the objective: the misfit, or its mean less the entropy of the factors.

    A variable's width is the scale of its factor, which is Laplace if it is penalised and normal if
    not. A variable that is not `wide` is a point, which is how the search holds the coefficients.
    """

    problem: Problem
    noise: Params | None
    penalised: Array
    wide: Array

    @property
    def reach(self) -> Array:
        """How far one step may move each location."""
        return jnp.where(self.problem.bounded, _REACH, jnp.inf).astype(self.problem.start.dtype)

    def sd(self, point: Variables) -> Array:
        """Returns the standard deviation of each factor."""
        if point.log_width is None:
            return jnp.zeros_like(point.location)
        return jnp.where(
            self.wide, jnp.exp(point.log_width + self.penalised * (math.log(2) / 2)), 0
        )

    def moments(self, point: Variables) -> tuple[Params, Params | None]:
        """Returns the means by site, and the standard deviations if there are factors."""
        sites = self.problem.sites
        return unflatten(sites, point.location), None if point.log_width is None else unflatten(
            sites, self.sd(point)
        )

    def __call__(self, point: Variables) -> Array:
        mean, sd = self.moments(point)
        if sd is None or point.log_width is None:
            return self.problem.misfit(mean)
        entropy = jnp.sum(jnp.where(self.wide, point.log_width, 0))
        return self.problem.expected_misfit(Moments(mean, sd), self.noise or {}) - entropy

    def curvature(self, point: Variables, guess: Array) -> Array:
        """Returns the diagonal curvature in the locations."""
        return self.problem.curvature(*self.moments(point), guess)


def reported_objective(
    problem: Problem, settings: Settings, point: Variables, smooth: Array, tau: Array, lam: Array
) -> Array:
    """Returns the paper's objective with its constants, given the value of the smooth part.

    For MAP it is `misfit + sum(tau*lam*|x| - log(lam) + rho(lam))`. For the Sparse Bayesian Lasso
    it is the expected misfit, plus `nonsmooth_kl + rho(lam)` for each penalised coordinate, less
    the entropy of the others.
    """
    sparsity, groups = problem.sparsity, problem.sparsity.groups
    strength, size = sparsity.strength(tau), groups.rms(point.location)
    if point.log_width is None:
        terms = joint_penalty(strength * size, lam, settings.hyperprior)
        return smooth + jnp.sum(jnp.where(sparsity.penalised, terms, 0))
    scale = groups.rms(jnp.exp(point.log_width))
    # The smooth part already holds each factor's -log(scale).
    terms = (
        nonsmooth_kl(size, scale, lam, strength) + jnp.log(scale) + rho(lam, settings.hyperprior)
    )
    return smooth + jnp.sum(
        jnp.where(sparsity.penalised, terms, -math.log(2 * math.pi * math.e) / 2)
    )
