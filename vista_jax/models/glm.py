"""`glm`: from a user's X and y to a problem."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vista_jax.models.checks import as_vector, is_concrete
from vista_jax.models.columns import group_labels, penalty_factors
from vista_jax.models.counts import saturated_loss
from vista_jax.models.design import ColumnMoments, Triplets, standardise
from vista_jax.models.families import Family, get_family
from vista_jax.models.frames import Encoding, as_frame, require_aligned
from vista_jax.models.least_squares import NormalGLM
from vista_jax.models.multinomial import MultinomialGLM
from vista_jax.models.prediction import GLMPredictor, read_matrix
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.models.regression import GLM, WEAK_PRIOR_SD
from vista_jax.models.response import (
    Response,
    code_response,
    read_response,
    warn_of_common_offset,
    warn_of_plain_exposure,
)
from vista_jax.models.row_weights import read_weights, warn_of_scale
from vista_jax.models.sites import Readout, Site, flatten, on_device
from vista_jax.penalty.groups import Groups


def _sites(family: Family, output: GLMPredictor, count: int, intercept: bool) -> tuple[Site, ...]:
    names = None if output.encoding is None else output.encoding.names
    if family.response == "class" and output.classes is not None:
        free = len(output.classes) - 1
        sites = [
            Site(
                "coef",
                (count, free),
                "zero_sum",
                True,
                ("column", "class"),
                (names, output.classes),
            ),
            Site("intercept", (free,), "zero_sum", False, ("class",), (output.classes,)),
        ]
    else:
        sites = [Site("coef", (count,), "real", True, ("column",), (names,)), Site("intercept")]
    return (*sites[: 1 + intercept], *(Site(n.name, (), n.support) for n in family.nuisance))


def _by_row(site: Site, values: Any) -> Any:
    """Shapes one value for each column so that it broadcasts against the coefficients."""
    return values.reshape(-1, *[1] * (len(site.shape) - 1))


def _readout(
    xp: Any, sites: tuple[Site, ...], columns: ColumnMoments, response: Response
) -> Readout:
    coef, intercept = sites[0], any(site.name == "intercept" for site in sites)
    slope = response.spread * columns.inverse_scale
    width = math.prod(coef.shape[1:]) * intercept
    mix = xp.kron(-(slope * columns.centre)[None], xp.eye(width))
    scale = flatten(sites, {"coef": _by_row(coef, slope), "intercept": response.spread}, 1.0, xp)
    return Readout(
        sites,
        flatten(sites, {"intercept": response.centre, "scale": xp.log(response.spread)}, 0.0, xp),
        scale,
        coef.size + xp.arange(width),
        xp.pad(mix, ((0, 0), (0, scale.size - mix.shape[1]))),
        {s.name: xp.zeros(()) for s in sites if s.bounded_below},
        {s.name: xp.ones(()) for s in sites if s.support == "interval"},
    )


def _sparsity(xp: Any, sites: tuple[Site, ...], factor: Any, unit: Any, labels: Any) -> Sparsity:
    coef = sites[0]
    factors, units = (
        flatten(sites, {"coef": _by_row(coef, v)}, fill, xp)
        for v, fill in ((factor, 0.0), (unit, 1.0))
    )
    if labels is None and len(coef.shape) == 1:
        return Sparsity(factors, units, Groups())
    labels = xp.arange(coef.shape[0]) if labels is None else labels
    shared = flatten(sites, {"coef": _by_row(coef, labels)}, 0, xp)
    # A coordinate without a penalty belongs to no group. Labels stay below the vector's size.
    shared = xp.where(factors > 0, shared, coef.size + xp.arange(factors.size))
    options = {} if xp is np else {"size": factors.size}
    shared = xp.unique(shared, return_inverse=True, **options)[1]
    total = (
        xp.bincount
        if xp is np
        else lambda x, weights: jnp.bincount(x, weights, length=factors.size)
    )
    members = total(shared, xp.ones_like(factors))[shared]
    return Sparsity(
        total(shared, factors)[shared] / members,
        total(shared, units)[shared] / members,
        Groups(shared),
    )


def _constant(xp: Any, family: Family, response: Response, weights: Any) -> Any:
    if family.response != "count":
        return xp.sum(weights) * xp.log(response.spread)
    return weights @ saturated_loss(xp, response.y)


def glm(
    X: Any,
    y: Any,
    family: str = "normal",
    *,
    intercept: bool = True,
    standardize: bool = True,
    offset: Any = None,
    weights: Any = None,
    penalty_factor: Any = None,
    groups: Any = None,
) -> Problem:
    """Makes a regression problem. Results are always on the scale of the given columns.

    Args:
        X: An array, a SciPy or BCOO sparse matrix, or a pandas or Polars frame. A text or
            categorical column becomes indicators, less the first level, that enter together.
        y: The response. For "bernoulli" it may hold any two values; the greater is class 1.
        family: "normal", "cauchy" or "student_t" (identity link); "bernoulli" or "multinomial"
            (logit); "poisson", "negative_binomial", "zero_inflated_poisson" or
            "zero_inflated_negative_binomial" (log).
        intercept: Whether to fit an unpenalised intercept.
        standardize: Whether tau applies to the coefficients of columns scaled to unit variance,
            rather than to the coefficients as given.
        offset: A known part of the predictor, such as the log of an exposure.
        weights: Frequency weights: a weight of 2 is the same as repeating the row. Their sum is the
            sample size, so rescale shares and survey weights first, as a `WeightsWarning` advises.
        penalty_factor: A factor on tau for each column, or a dict by name; 0 leaves it unpenalised.
        groups: A label for each column, or a dict by name. A group enters and leaves as one.
            A column whose label is None or NaN stands alone.

    Examples:
        >>> import numpy as np, vista_jax as vj
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 8))
        >>> fit = vj.fit(vj.glm(X, 3 * X[:, 2] + rng.normal(size=100)))
        >>> np.flatnonzero(fit.params["coef"]).tolist()
        [2]
    """
    chosen = get_family(family)
    require_aligned(X, y=y, offset=offset, weights=weights)
    frame = as_frame(X)
    encoding = None if frame is None else Encoding.learn(frame, intercept)
    X = read_matrix(X, encoding)
    rows, count = X.shape
    if not rows or not count:
        raise ValueError(f"X has no {'columns' if rows else 'rows'}, so there is nothing to fit.")
    weights = read_weights(weights, rows)
    y, classes = read_response(y, chosen.response, weights)
    if is_concrete(weights, y):
        warn_of_scale(weights, y if family == "poisson" else None)
    output = GLMPredictor(family, encoding, classes, offset is not None)
    offset = np.zeros(rows) if offset is None else as_vector("offset", offset, rows)
    if chosen.response == "count" and is_concrete(y, offset, weights):
        warn_of_plain_exposure(y, offset, weights)
    if chosen.response == "class":
        warn_of_common_offset(offset)
    factor = penalty_factors(penalty_factor, encoding, count)
    labels = group_labels(groups, encoding, count)

    # Concrete data are prepared by NumPy, in float64 and without compiling anything.
    dtype = jnp.result_type(float)
    xp, design_xp = (
        np if is_concrete(*parts) else jnp
        for parts in ((X, y, weights, offset, factor, labels), (X, weights))
    )
    if design_xp is jnp:
        X = X._replace(values=jnp.asarray(X.values)) if isinstance(X, Triplets) else jnp.asarray(X)
    with jax.default_matmul_precision("highest"):
        design, columns = standardise(
            design_xp, X, design_xp.asarray(weights, float), intercept, dtype
        )
        y, weights, offset, factor = (
            xp.asarray(part, float) for part in (y, weights, offset, factor)
        )
        response = code_response(xp, y, chosen, weights, offset, intercept)
        constant = _constant(xp, chosen, response, weights)
    sites = _sites(chosen, output, count, intercept)
    varies = columns.inverse_scale != 0
    unit = response.spread * (
        xp.ones(count) if standardize else xp.where(varies, columns.inverse_scale, 1)
    )
    valid = response.valid & xp.all(weights >= 0) & xp.all(factor >= 0)
    kind = {"normal": NormalGLM, "multinomial": MultinomialGLM}.get(family, GLM)
    problem = kind(
        readout=_readout(xp, sites, columns, response),
        sparsity=_sparsity(xp, sites, factor, unit, labels),
        start=flatten(sites, {n.name: n.prior_mean for n in chosen.nuisance}, 0.0, xp),
        design=design,
        y=response.y,
        weights=weights,
        offset=response.offset,
        held_variance=xp.zeros(()),
        # A constant column is all zeros by now, and needs a prior to give it any curvature.
        ridge=_by_row(sites[0], xp.where(varies, (factor == 0) * WEAK_PRIOR_SD**-2, 1.0)),
        constant=xp.where(valid, constant, xp.nan),
        output=output,
    )
    return on_device(problem)
