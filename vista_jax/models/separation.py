"""Finding selected columns along which a likelihood of classes or counts rises without end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from vista_jax.models.checks import listed

# The price on the rows' total weight. Without it, huge weights could balance on rounding errors.
_WEIGHT_PRICE = 1e-5
# A margin, or a column's part in a direction, is zero if it is below this share of the largest.
_NEGLIGIBLE = 1e-5
_ROWS_PER_COLUMN = 4


class Selection(NamedTuple):
    """Selected columns, and the response that they may separate.

    Attributes:
        X: The standardised columns.
        y: The response as one column, or an indicator of each class.
        names: The columns' names.
        counts: Whether the response is a count.
        intercept: Whether the model has one.
    """

    X: np.ndarray
    y: np.ndarray
    names: Sequence[Any]
    counts: bool
    intercept: bool

    @property
    def splits(self) -> list[np.ndarray]:
        """Flags each class against all the others, or the positive counts against the zeros."""
        return [part for part in self.y.T > 0 if part.any() and not part.all()]


def _separates_alone(column: np.ndarray, positive: np.ndarray, counts: bool) -> bool:
    ones, zeros = column[positive], column[~positive]
    if counts and ones.min() < ones.max():
        return False
    return bool(zeros.max() <= ones.min() or ones.max() <= zeros.min())


def _alone(selected: Selection) -> np.ndarray:
    splits, counts = selected.splits, selected.counts
    return np.array([any(_separates_alone(x, s, counts) for s in splits) for x in selected.X.T])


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
    negated = -(rows if counts else rows[~positive])
    signed = np.vstack([rows[positive], negated])
    size = np.abs(_direction(signed))
    return size[: X.shape[1]] > _NEGLIGIBLE * size.max()


def separation_alone(selected: Selection) -> list[str]:
    """Returns a warning for each column that separates the response by itself."""
    return [
        f"Column {selected.names[j]!r} separates the response: it predicts a class, or zero "
        "counts, perfectly. The data bound its coefficient on one side only, so read its sign but "
        "not its size or interval."
        for j in np.flatnonzero(_alone(selected)).tolist()
    ]


def separation_together(selected: Selection) -> list[str]:
    """Returns one warning if columns that do not separate the response alone do so together."""
    rest = np.flatnonzero(~_alone(selected))
    found = np.zeros(rest.size, bool)
    for split in selected.splits if rest.size > 1 else ():
        found |= separating_columns(selected.X[:, rest], split, selected.counts, selected.intercept)
    if not (names := [selected.names[j] for j in rest[found].tolist()]):
        return []
    return [
        f"Columns {listed(names)} together separate the response: they "
        "predict a class, or zero counts, perfectly. The data do not bound their coefficients, so "
        "the sizes and intervals reflect the prior."
    ]
