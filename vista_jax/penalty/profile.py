"""The penalty with its weight minimised out, and its derivatives (Lemma 2)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vista_jax.penalty.hyperprior import Hyperprior, balance_weight, rho, rho_derivatives

_CUBIC_NEWTON_STEPS = 5  # From 1 / (1 + load), enough for float64 at every load.


def _half_cauchy_lam(load: Array) -> Array:
    """Solves `load * lam * (1 + lam**2) + lam**2 = 1`, Lemma 2(1) for the default hyperprior."""

    def improve(_: int, lam: Array) -> Array:
        square = lam * lam
        return (1 + square * (1 + 2 * load * lam)) / (load * (1 + 3 * square) + 2 * lam)

    return jax.lax.fori_loop(0, _CUBIC_NEWTON_STEPS, improve, 1 / (1 + load), unroll=True)


def lam_at(load: Array, hyperprior: Hyperprior) -> Array:
    """Returns the optimal weight at `load = tau * |x|`. It cannot be differentiated."""
    if hyperprior is None:
        return _half_cauchy_lam(load)
    return balance_weight(lambda lam: (load * lam - 1, load * lam), 1 / (1 + load), hyperprior)


def joint_penalty(load: Array, lam: Array, hyperprior: Hyperprior) -> Array:
    """Returns `load * lam - log(lam) + rho(lam)`, the paper's penalty at `load = tau * |x|`."""
    return load * lam - jnp.log(lam) + rho(lam, hyperprior)


def lam_sensitivity(lam: Array, hyperprior: Hyperprior) -> Array:
    """Returns `d log(lam) / d load / lam = -1 / (1 + lam**2 * rho''(lam))`, from Lemma 2(2)."""
    return -1 / (1 + lam * lam * rho_derivatives(lam, hyperprior)[1])


@jax.custom_jvp
def _differentiable_lam(load: Array, hyperprior: Hyperprior) -> Array:
    return lam_at(load, hyperprior)


@_differentiable_lam.defjvp
def _lam_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiates the optimality condition, in the load and in the hyperprior's parameters."""
    lam = _differentiable_lam(*primals)
    _, push = jax.jvp(lambda load, prior: load + rho_derivatives(lam, prior)[0], primals, tangents)
    return lam, lam * lam * lam_sensitivity(lam, primals[1]) * push


def _load(x: ArrayLike, tau: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return jnp.multiply(tau, jnp.abs(x)).astype(jnp.result_type(x, float))


def optimal_lam(x: ArrayLike, tau: ArrayLike = 1.0, hyperprior: Hyperprior = None) -> Array:
    """Returns the weight that solves `lam = 1 / (tau*|x| + rho'(lam))` (Lemma 2(1)).

    Args:
        x: Coefficients.
        tau: Strength of the penalty.
        hyperprior: A NumPyro distribution on the positive reals, whose negative log-density is
            `rho`. None means `HalfCauchy(1)`.
    """
    return _differentiable_lam(_load(x, tau), hyperprior)


def profiled_penalty(x: ArrayLike, tau: ArrayLike = 1.0, hyperprior: Hyperprior = None) -> Array:
    """Returns `g(|x|)`, the minimum over `lam` of `tau*lam*|x| - log(lam) + rho(lam)`."""
    return joint_penalty(_load(x, tau), optimal_lam(x, tau, hyperprior), hyperprior)


def profiled_slope(x: ArrayLike, tau: ArrayLike = 1.0, hyperprior: Hyperprior = None) -> Array:
    """Returns `g'(|x|) = tau * lam` (Lemma 2(3))."""
    lam = optimal_lam(x, tau, hyperprior)
    return jnp.asarray(tau, lam.dtype) * lam


def profiled_curvature(x: ArrayLike, tau: ArrayLike = 1.0, hyperprior: Hyperprior = None) -> Array:
    """Returns `g''(|x|) = -tau**2 / ((tau*|x| + rho')**2 + rho'')` (Lemma 2(4), corrected)."""
    lam = optimal_lam(x, tau, hyperprior)
    return (jnp.asarray(tau, lam.dtype) * lam) ** 2 * lam_sensitivity(lam, hyperprior)
