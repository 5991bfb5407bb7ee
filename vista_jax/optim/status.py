"""How a solve ended."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """The code in a result's `status`. `Status(int(code)).message` explains it."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    PRECISION = 2
    NOT_FINITE = 3
    RUNAWAY = 4
    SUPPORT_LIMIT = 5
    COLLAPSED = 6
    NOT_REACHED = 7

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


def is_fatal(status: Array) -> Array:
    """Whether a solve met a fault that more iterations or precision would not mend."""
    return (
        (status != Status.CONVERGED)
        & (status != Status.MAX_ITERATIONS)
        & (status != Status.PRECISION)
    )


# A kink ends a solve in either of two statuses, and neither's usual remedy helps it.
_KINK = "In a model of your own, smooth any kink: for example, replace Laplace with SoftLaplace."
_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_ITERATIONS: (
        "The solver ran out of iterations. Raise `max_iterations` or tau, and check that the data "
        f"identify the model. In float32, try float64. {_KINK}"
    ),
    Status.PRECISION: (
        "Progress stopped short of a stationary point, because precision ran out or the loss is "
        f"not smooth. Use float64: jax.config.update('jax_enable_x64', True). {_KINK}"
    ),
    Status.NOT_FINITE: (
        "The objective is not finite. Look for missing or impossible values in the data, and for a "
        "tau that is not positive. If counts or outliers are huge, use float64."
    ),
    Status.RUNAWAY: (
        "Lambda runs away to zero or infinity under this hyperprior, so the objective has no "
        "minimum. Use a proper hyperprior, such as the default HalfCauchy(1)."
    ),
    Status.SUPPORT_LIMIT: (
        "The support reached its limit: `max_support`, or half the observations if there are few "
        "for so many candidates. Use a larger tau, or raise `max_support`."
    ),
    Status.COLLAPSED: (
        "A scale or variance collapsed to zero, so the model has no joint mode. Under "
        "method='map', use a larger tau, or method='sbl', which averages over the other latent "
        "variables. If many responses tie, use a family without heavy tails, such as 'normal'."
    ),
    Status.NOT_REACHED: "Not solved: the path stopped at an earlier point, which this repeats.",
}
