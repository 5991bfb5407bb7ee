"""A rough regression, by forward selection under least squares, as a second start for the search.

At the empty model, a few large counts decide every score, and a heavy-tailed loss takes a strong
term for outliers. Among many columns the search then follows false ones. Least squares on a tamed
response has neither fault. With few rows, though, the best single column is often a false one, so
several supports grow side by side, as a beam. Each is scored by a likelihood that takes a count of
zero as only a bound, or that has heavy tails.
"""

import jax.numpy as jnp
from jax import Array

from vista_jax.models.censoring import Censored
from vista_jax.models.design import Dense, Sparse
from vista_jax.models.families import ZERO_PROB, Family
from vista_jax.models.outliers import BEND, Outlying
from vista_jax.models.stepwise import Likelihood, Line, forward_selection

# A real response is clipped at this many median distances from its centre.
_CLIP = 3.0
# Counts are weighted as if this were their dispersion, so that no large one dominates.
_DISPERSION = 0.4
# Where a zero may be an excess one, which says nothing of the predictor, it has this weight.
_DOUBTFUL_ZERO = 0.3
# A bound that is sure bends the misfit by about this share of what a value would.
_SURE_BOUND = 0.7
# The share of excess zeros to expect, with zero inflation and without. A little makes a fit robust.
_SOME_EXCESS, _NO_EXCESS = 0.25, 0.01
# A term gains less under the beam's likelihood than under the family's own, so it pays this share.
_BEAM_PRICE = 0.7
# The more rows, the dearer a beam and the less needed. So its width times the rows is bounded.
_WIDEST_BEAM = 32
_BEAM_ROWS = 8192


def beam_width(rows: int) -> int:
    """Returns how many supports to grow at once on wide data."""
    return max(1, min(_WIDEST_BEAM, _BEAM_ROWS // rows))


def _precision(counts: Array) -> Array:
    return 1 / (1 / (counts + 0.5) + _DISPERSION)


def tamed(y: Array, offset: Array, family: Family) -> tuple[Array, Array]:
    """Returns a coded response on the scale of the predictor, and each row's precision."""
    if family.response == "real":
        return jnp.clip(y, -_CLIP, _CLIP), jnp.ones_like(y)
    log_ratio = jnp.log(y + 0.5) - jnp.logaddexp(offset, jnp.log(0.5))
    trust = jnp.where((y == 0) & (ZERO_PROB in family.nuisance), _DOUBTFUL_ZERO, 1)
    return log_ratio, trust * _precision(y)


def rough_fit(
    design: Dense | Sparse,
    y: Array,
    offset: Array,
    weights: Array,
    family: Family,
    price: Array,
    *,
    intercept: bool,
    wide: bool,
) -> Line:
    """Returns the pilot for a coded response. `wide` says that the rows are few."""
    target, precision = tamed(y, offset, family)
    width = beam_width(y.size) if wide else 1
    rows: Likelihood | None = None
    if wide and family.response == "count":
        inflated = ZERO_PROB in family.nuisance
        excess, bend = (_SOME_EXCESS, _DOUBTFUL_ZERO) if inflated else (_NO_EXCESS, _SURE_BOUND)
        rows = Censored(y == 0, weights, _precision(jnp.maximum(y, 1)), excess)
        precision, price = rows.precision * jnp.where(rows.zero, bend, 1), price * _BEAM_PRICE
    elif wide and family.heavy_tailed:
        rows = Outlying(y - target, weights)
        precision, price = BEND * precision, price * _BEAM_PRICE
    return forward_selection(
        design, target, weights * precision, price, jnp.sum(weights), intercept, width, rows
    )
