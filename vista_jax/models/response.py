"""Checking and coding the response of a GLM."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from vista_jax.models.checks import (
    as_vector,
    flat_column,
    is_concrete,
    missing,
    refuse,
    require_finite,
)
from vista_jax.models.families import Family

_NOTHING = "so there is nothing to fit."
_FOR_CLASSES = "For a third class or more, use family='multinomial'."
_FOR_PROPORTIONS = (
    "For proportions, give each row twice: as a 1 weighted by its successes, and as a 0 weighted "
    "by its failures."
)
_NEGLIGIBLE = 1e-4  # A median distance this far below the others is that of tied responses.
# The logs of real rates seldom have a standard deviation above this. Where they have, and taking
# the offset's log divides it by this factor, the offset is taken for a plain exposure.
_WILD_RATES, _TAMED = 4.0, 3.0


class Response(NamedTuple):
    """The response as the solver sees it.

    Attributes:
        y: The coded response.
        offset: The coded offset.
        centre: The intercept at which the solver starts, which the readout adds back.
        spread: The unit of the predictor.
        valid: False if values that could not be checked are impossible.
    """

    y: Any
    offset: Any
    centre: Any
    spread: Any
    valid: Any


def read_response(y: Any, kind: str, weights: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """Returns the response as numbers, with its classes if it has any."""
    rows = len(weights)
    if not is_concrete(y) and kind == "class":
        raise TypeError(
            "family='multinomial' reads its classes from y. Build the problem outside jit."
        )
    if not is_concrete(y):
        y = as_vector("y", y, rows)
        return (y + (y == -1) if kind == "binary" else y), None
    counted = np.asarray(weights) > 0 if is_concrete(weights) else slice(None)
    if kind in ("real", "count"):
        y = as_vector("y", y, rows)
        if kind == "count":
            refuse(
                "y",
                y < 0,
                "a negative count",
                "Counts start at zero; for signed values use 'normal'.",
            )
            if not y[counted].any():
                raise ValueError(f"Every count in y is zero, {_NOTHING}")
        return y, None
    y = flat_column("y", np.asarray(y), rows)
    refuse("y", missing(y), "a missing (NaN) value", "Drop the row.")
    if y.dtype.kind == "f":
        require_finite("y", y)
    classes, codes = np.unique(y, return_inverse=True)
    if np.unique(codes[counted]).size < 2:
        raise ValueError(f"y holds only one class, {_NOTHING}")
    if kind == "binary" and classes.size > 2:
        shares = y.dtype.kind == "f" and classes[0] >= 0 and classes[-1] <= 1
        raise ValueError(
            f"y has {classes.size} classes ({', '.join(map(repr, classes[:4].tolist()))}), "
            f"but 'bernoulli' takes two. {_FOR_PROPORTIONS if shares else _FOR_CLASSES}"
        )
    labels = tuple(
        c if isinstance(c, bool | int | float | str) else str(c) for c in classes.tolist()
    )
    if kind == "class":
        return np.eye(classes.size)[codes], labels
    # Zeros and ones name themselves, so traced and concrete responses give one structure.
    return codes, None if y.dtype.kind in "iuf" and labels == (0, 1) else labels


def warn_of_plain_exposure(y: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> None:
    """Warns the caller of `glm` if counts follow their offset, and not its exponential."""
    seen = (weights > 0) & (y > 0)
    logs, exposure = np.log(y[seen].astype(float)), offset[seen].astype(float)
    if exposure.min() <= 0:
        return
    if np.std(logs - exposure) > max(_WILD_RATES, _TAMED * np.std(logs - np.log(exposure))):
        warnings.warn(
            f"offset reaches {exposure.max():,.6g}, and looks like an exposure without its log. "
            "The mean count is multiplied by exp(offset), so pass `np.log(exposure)`.",
            stacklevel=3,
        )


def warn_of_common_offset(offset: Any) -> None:
    """Warns the caller of `glm` that a multinomial response cannot use its offset."""
    if not is_concrete(offset) or np.any(offset):
        warnings.warn(
            "offset has no effect under family='multinomial': it is added to every class, so it "
            "cancels. To adjust for it, make it a column of X with a `penalty_factor` of 0.",
            stacklevel=3,
        )


def _quantile(xp: Any, values: Any, weights: Any, level: float = 0.5) -> Any:
    order = xp.argsort(values)
    return values[order][xp.argmax(xp.cumsum(weights[order]) >= xp.sum(weights) * level)]


def _spread(xp: Any, distance: Any, size: Any, weights: Any, heavy_tailed: bool) -> Any:
    """Returns the median distance, or the mean if most responses tie. `size` sets the rounding."""
    typical, average = _quantile(xp, distance, weights), (weights / xp.sum(weights)) @ distance
    usable = typical > _NEGLIGIBLE * average
    if heavy_tailed:
        # A few far outliers dwarf the median too, but they leave the upper quartile alone.
        rounding = 8 * xp.finfo(size.dtype).eps * _quantile(xp, size, weights)
        upper = _quantile(xp, distance, weights, 0.75)
        usable |= typical > xp.maximum(_NEGLIGIBLE * upper, rounding)
    return xp.where(usable, typical, average)


def code_response(
    xp: Any, y: Any, family: Family, weights: Any, offset: Any, intercept: bool
) -> Response:
    """Puts the predictor near zero and on a scale of one, in a way that outliers do not upset."""
    share, kind = weights / xp.sum(weights), family.response
    if kind == "real":
        size, y = xp.abs(y), y - offset
        centre = _quantile(xp, y, weights) * intercept
        if xp is np and np.ptp(y[weights > 0]) == 0:
            raise ValueError(f"y is constant, {_NOTHING}")
        spread = _spread(xp, xp.abs(y - centre), size, weights, family.heavy_tailed)
        return Response((y - centre) / spread, 0 * offset, centre, spread, spread > 0)
    if kind == "class":
        return Response(y, 0 * offset[:, None], 0.0, 1.0, True)
    mean = share @ y
    valid = xp.all(y >= 0) & (mean > 0)
    if kind == "binary":
        centre = xp.log(mean / (1 - mean)) - share @ offset
        valid &= xp.all((y == 0) | (y == 1)) & (mean < 1)
    else:
        counted = xp.where(weights > 0, offset, -xp.inf)
        centre = xp.log(mean / (share @ xp.exp(counted - counted.max()))) - counted.max()
    return Response(y, offset + centre * intercept, centre * intercept, 1.0, valid)
