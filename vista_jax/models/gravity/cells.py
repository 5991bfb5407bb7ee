"""The grid of periods, origins and destinations, and the counts on it."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from vista_jax.models.checks import choose, require_memory
from vista_jax.models.gravity.tables import Label, Table, in_order

AXES = ("period", "origin", "destination")
# A fit keeps the quadrature's intermediate values for every cell, and their derivatives.
_BYTES_PER_CELL = 3000.0


@dataclasses.dataclass(frozen=True)
class Grid:
    """The key column, and the labels in order, of each of the three axes."""

    columns: tuple[Any, ...]
    labels: tuple[tuple[Label, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of periods, origins and destinations."""
        return tuple(map(len, self.labels))

    def locate(self, table: Table) -> np.ndarray:
        """Returns each row's position in the flattened grid."""
        index = []
        for column, labels in zip(self.columns, self.labels, strict=True):
            index.append(table.positions(column, labels))
            what = f"the unknown label {str(table[column][index[-1].argmin()])!r}"
            remedy = "A model knows the places in its flows, and the periods there or in `periods`."
            table.refuse(column, index[-1] < 0, what, remedy)
        return np.ravel_multi_index(index, self.shape)

    def describe(self, position: Any) -> str:
        """Names the cell at a position in the flattened grid."""
        parts = zip(self.columns, self.labels, np.unravel_index(position, self.shape), strict=True)
        return ", ".join(f"{column} {labels[i]!r}" for column, labels, i in parts)


class Calendar(NamedTuple):
    """The first and last day of each period, and whether days count from 1970."""

    start: np.ndarray
    end: np.ndarray
    dated: bool

    def name(self, day: int) -> str:
        """Returns a day as the user wrote it."""
        return str(np.datetime64(int(day), "D")) if self.dated else f"day {day}"


def read_grid(
    flows: Table, columns: tuple[Any, ...], periods: Any, daily: bool
) -> tuple[Grid, Calendar | None]:
    """Finds the axes. Without a table of periods, daily covariates make each period one day."""
    labels, calendar = [in_order(flows.keys(column)[0]) for column in columns], None
    if periods is not None:
        table = Table.read("periods", periods)
        (start, dated), (end, _), (names, codes) = (
            table.days("start"),
            table.days("end"),
            table.keys(columns[0]),
        )
        table.require_distinct(columns[:1], codes, "List each period once.")
        table.refuse("end", end < start, "a day before its start", "Both days are inclusive.")
        order = np.argsort(start, kind="stable")
        labels[0] = tuple(names[code] for code in codes[order])
        calendar = Calendar(start[order], end[order], dated)
    elif daily:
        try:
            days, dated = Table("flows", {columns[0]: np.array(labels[0])}).days(columns[0])
        except ValueError as error:
            raise ValueError(
                f"Daily covariates need to know each period's days. Pass `periods`, a table of "
                f"{columns[0]!r}, 'start' and 'end'; or make {columns[0]!r} itself a day."
            ) from error
        calendar = Calendar(days, days, dated)
    grid = Grid(columns, tuple(labels))
    require_memory(
        _BYTES_PER_CELL * math.prod(grid.shape),
        "A grid of {:,} periods, {:,} origins and {:,} destinations".format(*grid.shape),
        "Use longer periods or fewer places.",
    )
    return grid, calendar


def read_counts(
    flows: Table, grid: Grid, column: Any, absent: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the counts on the grid, and which cells are observed."""
    values, position = flows.numbers(column), grid.locate(flows)
    remedy = "Drop the row, and pass absent='missing'."
    flows.refuse(column, ~np.isfinite(values), "a missing (NaN) or infinite count", remedy)
    flows.refuse(column, values < 0, "a negative count", "Flows start at zero.")
    flows.require_distinct(grid.columns, position, "Sum the rows of each pair, or drop one.")
    if not values.any():
        raise ValueError("Every count in flows is zero, so there is nothing to fit.")
    counts, listed = np.zeros(grid.shape), np.zeros(grid.shape, bool)
    counts.flat[position], listed.flat[position] = values, True

    origins, destinations = (np.array([str(x) for x in labels]) for labels in grid.labels[1:])
    within = origins[:, None] == destinations
    # A period with no rows is one to forecast. Flows within a place count only if any is listed.
    expected = listed.any(axis=(1, 2), keepdims=True) & (~within | listed[:, within].any())
    if absent is None and (gaps := np.flatnonzero(expected & ~listed)).size:
        raise ValueError(
            f"{gaps.size:,} pairs are absent from flows, the first at {grid.describe(gaps[0])}. "
            "Pass absent='zero' if nobody moved there, or absent='missing' if it is not known."
        )
    zero = absent is not None and choose("absent", absent, ("zero", "missing")) == "zero"
    return counts, expected if zero else listed
