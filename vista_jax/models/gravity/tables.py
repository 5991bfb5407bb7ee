"""Reading long tables: their columns, the labels in their keys, and their dates."""

import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vista_jax.models.checks import as_numbers, missing, refuse
from vista_jax.models.frames import as_frame

type Label = str | int | float


def _label(value: Any) -> Label:
    """Returns one form for a key, whichever library or dtype carried it."""
    if isinstance(value, datetime.date | np.datetime64):
        text = value.isoformat() if isinstance(value, datetime.date) else str(value)
        return re.sub(r"T00:00:00(\.0*)?([+-]\d\d:\d\d)?$", "", text)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float) else str(value)


def in_order(labels: Sequence[Label]) -> tuple[Label, ...]:
    """Sorts distinct labels, with the numbers inside text by value, so that "p2" precedes "p10"."""

    def key(label: Label) -> list[Any]:
        if not isinstance(label, str):
            return ["", label]
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", label))]

    return tuple(sorted(set(labels), key=lambda label: (key(label), str(label))))


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns of one length, and the name by which errors call them."""

    name: str
    columns: dict[Any, np.ndarray]

    @classmethod
    def read(cls, name: str, data: Any) -> Table:
        """Reads a pandas or Polars frame, or a dict of columns."""
        if (frame := as_frame(data)) is not None:
            data = {column: frame.get_column(column).to_numpy() for column in frame.columns}
        if not isinstance(data, Mapping):
            raise TypeError(
                f"{name} must be a data frame or a dict of columns; got {type(data).__name__}."
            )
        columns = {key: np.asarray(values) for key, values in data.items()}
        shapes = {values.shape for values in columns.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != 1:
            raise ValueError(f"The columns of {name} must be vectors of one length; got {shapes}.")
        if shapes == {(0,)}:
            raise ValueError(f"{name} has no rows.")
        return cls(name, columns)

    def __getitem__(self, column: Any) -> np.ndarray:
        if column not in self.columns:
            raise ValueError(
                f"{self.name} has no column {column!r}. Its columns are {list(self.columns)}."
            )
        return self.columns[column]

    def refuse(self, column: Any, bad: np.ndarray, what: str, remedy: str) -> None:
        """Raises an error that names the first flagged row of a column."""
        refuse(self.name, bad[:, None], what, remedy, [column])

    def numbers(self, column: Any) -> np.ndarray:
        """Returns a column as floats, with NaN where it is missing."""
        return as_numbers(f"Column {column!r} of {self.name}", self[column]).astype(float)

    def keys(self, column: Any) -> tuple[list[Label], np.ndarray]:
        """Returns the distinct labels in a column, and each row's position among them."""
        values = self[column]
        self.refuse(column, missing(values), "a missing value", "Every row needs its keys.")
        sortable = values.astype(str) if values.dtype.kind == "O" else values
        _, first, codes = np.unique(sortable, return_index=True, return_inverse=True)
        return [_label(value) for value in values[first]], codes

    def positions(self, column: Any, labels: Sequence[Label]) -> np.ndarray:
        """Returns each row's position among `labels`, or -1 if it is not there."""
        known, (distinct, codes) = {str(x): i for i, x in enumerate(labels)}, self.keys(column)
        return np.array([known.get(str(label), -1) for label in distinct])[codes]

    def days(self, column: Any) -> tuple[np.ndarray, bool]:
        """Returns a column as whole numbers of days, and whether it held dates."""
        distinct, codes = self.keys(column)
        if all(isinstance(label, int) for label in distinct):
            return np.array(distinct)[codes], False
        dates = np.array([bool(re.fullmatch(r"\d{4}-\d\d-\d\d", str(x))) for x in distinct])
        remedy = "Use dates without a time, text such as 2020-01-31, or whole numbers."
        self.refuse(column, ~dates[codes], "a value that is not a day", remedy)
        return np.array(distinct, "datetime64[D]").astype(np.int64)[codes], True

    def require_distinct(self, keys: Sequence[Any], flat: np.ndarray, remedy: str) -> None:
        """Raises if two rows share a position. Rows at a negative position are not used."""
        order = np.argsort(flat, kind="stable")
        repeats = order[1:][(np.diff(flat[order]) == 0) & (flat[order][1:] >= 0)]
        if repeats.size:
            row = repeats.min()
            what = ", ".join(f"{key} {_label(self[key][row])!r}" for key in keys)
            raise ValueError(f"{self.name} has a repeated entry for {what} at row {row}. {remedy}")
