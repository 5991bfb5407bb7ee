"""Finding selected columns along which a likelihood of classes or counts rises without end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

# The price on the rows' total weight. Without it, huge weights could balance on rounding errors.
_WEIGHT_PRICE = 1e-5
# A margin, or a column's part in a direction, is zero if it is below this share of the largest.
_NEGLIGIBLE = 1e-5
_ROWS_PER_COLUMN = 4
_MOST_NAMED = 8


def _separates_alone(column: np.ndarray, positive: np.ndarray, counts: bool) -> bool:
    ones, zeros = column[positive], column[~positive]
    if counts and ones.min() < ones.max():
        return False
    return bool(zeros.max() <= ones.min() or ones.max() <= zeros.min())


def _direction(signed: np.ndarray) -> np.ndarray:
    """Returns a direction in which some row has a positive margin and none a negative, or zeros.

    By Stiemke's lemma, either there is one, or positive weights make the rows sum to zero.
    Non-negative least squares seeks weights of one or more, and what it leaves over is the
    direction. Few rows need more than one, so it sees those, and the rows that fare worst.
    """
    total = signed.sum(axis=0)
    direction, heavy, last = total, np.zeros(0, int), np.inf
    batch = min(_ROWS_PER_COLUMN * total.size, len(signed))
    while (margins := signed @ direction).max() > _NEGLIGIBLE:
        if margins.min() > -_NEGLIGIBLE * margins.max():
            return direction
        seen = np.union1d(heavy, np.argpartition(margins, batch - 1)[:batch])
        extra, left = nnls(
            np.vstack([signed[seen].T, np.full(seen.size, _WEIGHT_PRICE)]),
            np.append(-total, 0),
            maxiter=100 * seen.size,
        )
        if not left < last:
            break
        direction, heavy, last = total + extra @ signed[seen], seen[extra > 0], left
    return np.zeros_like(total)


def separating_columns(
    X: np.ndarray, positive: np.ndarray, counts: bool, intercept: bool
) -> np.ndarray:
    """Flags the columns of a direction that fits some row better and none worse, if there is one.

    A row fits better as its predictor moves towards its class, and a positive count must stay put.
    """
    rows = np.column_stack([X, np.ones((len(X), int(intercept)))])
    size = np.abs(_direction(np.vstack([rows[positive], -(rows if counts else rows[~positive])])))
    return size[: X.shape[1]] > _NEGLIGIBLE * size.max()


def describe_separation(
    X: np.ndarray,
    y: np.ndarray,
    supports: np.ndarray,
    names: Sequence[Any],
    counts: bool,
    intercept: bool,
) -> list[str]:
    """Returns a warning for each column that separates alone, and one for any that do so together.

    Args:
        X: The standardised columns that were ever selected.
        y: The response as one column, or an indicator of each class, set against all the others.
        supports: Which of the columns each point of a path selects. A fit has one point.
        names: The columns' names.
        counts: Whether the response is a count.
        intercept: Whether the model has one.
    """
    parts = [part for part in y.T > 0 if part.any() and not part.all()]
    alone = np.array([any(_separates_alone(x, part, counts) for part in parts) for x in X.T], bool)
    messages = [
        f"Column {names[j]!r} separates the response: it predicts a class, or zero counts, "
        "perfectly. The data bound its coefficient on one side only, so read its sign but not its "
        "size or interval."
        for j in np.flatnonzero(alone).tolist()
    ]

    def together(support: np.ndarray) -> np.ndarray:
        chosen = np.flatnonzero(support & ~alone)
        found = np.zeros(chosen.size, bool)
        for part in parts if chosen.size > 1 else ():
            found |= separating_columns(X[:, chosen], part, counts, intercept)
        return chosen[found]

    # If all the columns of a path do not separate, then those of no point do.
    if len(supports) > 1 and not together(supports.max(axis=0)).size:
        return messages
    for point in np.sort(np.unique(supports, axis=0, return_index=True)[1]):
        if (found := together(supports[point])).size:
            listed = ", ".join(repr(names[j]) for j in found[:_MOST_NAMED])
            listed += f" and {found.size - _MOST_NAMED} more" * (found.size > _MOST_NAMED)
            where = f", first at point {point}" * (len(supports) > 1)
            return [
                *messages,
                f"Columns {listed} together separate the response{where}: they predict a class, or "
                "zero counts, perfectly. The data do not bound their coefficients, so the sizes "
                "and intervals reflect the prior.",
            ]
    return messages
