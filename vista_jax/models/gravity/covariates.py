"""Reading covariate tables into arrays, each at its own level of the grid."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from vista_jax.models.checks import missing
from vista_jax.models.gravity.cells import AXES, Calendar, Grid
from vista_jax.models.gravity.tables import Table, in_order


class Block(NamedTuple):
    """The covariates of one table, at one end of the flow.

    Attributes:
        values: Of shape (periods or days, origins, destinations, covariates). An axis on which
            they do not depend has length one. NaN marks what was not given.
        names: The name of each covariate.
        sources: The column from which each comes.
        first_day: The day of the first row, if the rows are days.
    """

    values: np.ndarray
    names: list[str]
    sources: list[Any]
    first_day: int | None


def _columns(table: Table, column: Any, logged: bool) -> dict[str, np.ndarray]:
    """Returns a numeric column by name, or the indicators of a text one less its first level."""
    values = table[column]
    absent = missing(values)
    if not logged and any(isinstance(value, str) for value in values[~absent][:1]):
        text = values.astype(str)
        levels = in_order(np.unique(text[~absent]).tolist())
        return {f"{column}[{x}]": np.where(absent, np.nan, text == x) for x in levels[1:]}
    return {f"log {column}" if logged else str(column): table.numbers(column)}


def _days(table: Table, day: Any, calendar: Calendar, reach: int) -> tuple[np.ndarray, int, int]:
    """Returns each row's position among the filter's days, their first and count."""
    days, dated = table.days(day)
    if dated != calendar.dated:
        raise ValueError(f"{table.name} and the periods must both use dates, or both day numbers.")
    needed, last = calendar.start.min() - reach, calendar.end.max()
    if days.min() > needed:
        raise ValueError(
            f"{table.name} starts too late for the lag filter, on {calendar.name(days.min())}. "
            "With "
            f"max_shift={reach} it must start by {calendar.name(needed)}. Add earlier days, drop "
            "the first periods, or lower max_shift."
        )
    if days.max() < last:
        raise ValueError(
            f"{table.name} ends on {calendar.name(days.max())}, before the last period does on "
            f"{calendar.name(last)}. Add later days, or drop the last periods."
        )
    # Further days, where there are any, carry the filter's tails.
    first, last = max(days.min(), needed - reach), min(days.max(), last + reach)
    return np.where((days >= first) & (days <= last), days - first, -1), first, last - first + 1


def _block(
    table: Table,
    keys: dict[int, Any],
    prefix: str,
    *,
    grid: Grid,
    observed: np.ndarray,
    calendar: Calendar | None,
    day: Any,
    reach: int,
    log: Collection[Any],
) -> Block:
    """Spreads a table over the axes in `keys`, and checks that every observed cell has a value."""
    shape, index, first_day = [1, 1, 1], [np.zeros(1, int)] * 3, None
    for axis, column in keys.items():
        if column == day and calendar is not None:
            index[0], first_day, shape[0] = _days(table, day, calendar, reach)
        else:
            index[axis], shape[axis] = table.positions(column, grid.labels[axis]), grid.shape[axis]
    inside = (index[0] >= 0) & (index[1] >= 0) & (index[2] >= 0)
    flat = np.where(inside, np.ravel_multi_index(index, shape, mode="clip"), -1)
    table.require_distinct(list(keys.values()), flat, "Keep one row for each.")
    pooled = [
        axis for axis in range(3) if axis not in keys or (axis == 0 and first_day is not None)
    ]
    needed = np.broadcast_to(observed.any(axis=tuple(pooled), keepdims=True), shape).ravel()
    if (gaps := np.setdiff1d(np.flatnonzero(needed), flat)).size:
        where = np.unravel_index(gaps[0], shape)
        names = [
            calendar.name(first_day + int(where[0]))
            if axis == 0 and calendar is not None and first_day is not None
            else f"{column} {grid.labels[axis][where[axis]]!r}"
            for axis, column in keys.items()
        ]
        raise ValueError(f"{table.name} has no row for {', '.join(names)}. Add it.")

    block, used, arrays = Block(np.empty(0), [], [], first_day), inside & needed[flat], []
    for column in (c for c in table.columns if c not in keys.values()):
        for name, values in _columns(table, column, column in log).items():
            bad = used & ~np.isfinite(values)
            table.refuse(column, bad, "a missing (NaN) or infinite value", "Drop or impute it.")
            if column in log:
                remedy = "It has no log. Drop those pairs from flows, or give a positive value."
                table.refuse(column, used & (values <= 0), "a zero or negative value", remedy)
                values = np.log(np.where(values > 0, values, np.nan))
            arrays.append(values[inside])
            block.names.append(prefix + name)
            block.sources.append(column)
    spread = np.full((needed.size, len(arrays)), np.nan)
    spread[flat[inside]] = np.array(arrays).reshape(len(arrays), inside.sum()).T
    return block._replace(values=spread.reshape(*shape, len(arrays)))


def read_blocks(table: Table, *, grid: Grid, place: Any, day: Any, **options: Any) -> list[Block]:
    """Reads one table, whose key columns say its level. A table of places serves both ends."""
    keys = {axis: column for axis, column in enumerate(grid.columns) if column in table.columns}
    if day in table.columns:
        keys = {0: day} | {axis: column for axis, column in keys.items() if axis}
    if place in table.columns and not keys.keys() & {1, 2}:
        levels = [keys | {1: place}, keys | {2: place}]
    elif keys:
        levels = [keys]
    else:
        raise ValueError(
            f"{table.name} has no key column. It needs some of {[*grid.columns, place, day]}; "
            f"its columns are {list(table.columns)}."
        )
    blocks = []
    for level in levels:
        ends = [AXES[axis] for axis in level if axis]
        prefix = f"{ends[0]}: " if len(ends) == 1 else ""
        blocks.append(_block(table, level, prefix, grid=grid, day=day, **options))
    return [block for block in blocks if block.names]
