"""The marginal posterior of the scale of Student's t.

The scale rises with df and then levels off, so a normal on its log would put both ends of its
interval too high. The joint posterior is therefore summed over a grid. At each node, the factors of
the coefficients widen or narrow as their standard errors would.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from vista_jax.models.families import FAMILIES
from vista_jax.models.grids import Grids
from vista_jax.models.nuisance import Rows
from vista_jax.models.problem import Marginal
from vista_jax.models.sites import Params

_STUDENT = FAMILIES["student_t"]
# A sum over df needs fewer nodes than the quantiles of the scale do.
_COARSE = slice(None, None, 2)


def _log_error(scale: Array, df: Array) -> Array:
    """Returns the log of a location's standard error from one row, given the parameters' logs."""
    return scale + jnp.log1p(2 / (jnp.exp(df) + 1)) / 2


def _scale_loss(rows: Rows, terms: Array, grids: Grids) -> Array:
    """Returns the variational loss at each node of the scale, with df integrated out."""

    def log_spread(scale: Array, df: Array) -> Array:
        return _log_error(scale, df) - _log_error(*grids.centres)

    def row_losses(scale: Array, df: Array) -> Array:
        sd, free = rows.sd * jnp.exp(log_spread(scale, df)), {"scale": scale, "df": df}
        below, above = (_STUDENT.loss(rows.predictor + side, rows.y, free) for side in (-sd, sd))
        return (below + above) / 2

    at_fit, scales, dfs = row_losses(*grids.centres), grids.nodes[0], grids.nodes[1, _COARSE]
    # Taking differences row by row keeps their sum accurate in float32.
    change = jax.lax.map(
        lambda scale: (row_losses(scale, dfs[:, None]) - at_fit) @ rows.weights, scales
    )
    free = {"scale": scales[:, None], "df": dfs}
    joint = change - terms * log_spread(**free) + _STUDENT.prior_loss(free)
    return -logsumexp(grids.log_widths[_COARSE] - joint, axis=1)


def scale_marginal(
    read_rows: Callable[[], Rows], terms: Array, mean: Params, root: Params
) -> Marginal:
    """Returns the marginal of the log of the scale, given this many fitted `terms`.

    `read_rows` passes over the whole matrix, so it runs only where the grid is summed.
    """
    grids = Grids.about(("scale", "df"), mean, root)
    # An uncertain df skews the scale, however narrow that is.
    loss = jax.lax.cond(
        grids.narrow.all(),
        lambda: grids.normal_loss,
        lambda: _scale_loss(read_rows(), terms, grids),
    )
    return grids.marginal(0, loss)
