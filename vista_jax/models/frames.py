"""Data frames as matrices. pandas, Polars and others share this code through narwhals."""

import dataclasses
from typing import Any

import numpy as np
lazy import narwhals  # Users of arrays never wait for it.

from vista_jax.models.checks import refuse, require_finite, require_memory


def as_frame(data: Any) -> Any:
    """Returns `data` as a narwhals frame, or None if it is not a data frame."""
    if not hasattr(data, "columns") and not hasattr(data, "collect_schema"):
        return None
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def misalignment(X: Any, **others: Any) -> str | None:
    """Returns a message if two pandas objects label their rows differently."""
    indexed = {
        k: v.index
        for k, v in {"X": X, **others}.items()
        if hasattr(getattr(v, "index", None), "equals")
    }
    for name, index in list(indexed.items())[1:]:
        first, reference = next(iter(indexed.items()))
        if len(index) == len(reference) and not index.equals(reference):
            return (
                f"The indexes of {first} and {name} differ, so their rows may not match. "
                f"Align them with {name}.loc[{first}.index], or pass {name}.to_numpy()."
            )
    return None


def require_aligned(X: Any, **others: Any) -> None:
    """Raises if two pandas objects label their rows differently."""
    if message := misalignment(X, **others):
        raise ValueError(message)


def column_values(frame: Any, name: Any, argument: str = "X") -> np.ndarray:
    """Returns one column as a NumPy array, refusing missing values."""
    if name not in frame.columns:
        raise ValueError(f"{argument} has no column {name!r}. Its columns are {frame.columns}.")
    column = frame.get_column(name)
    refuse(
        argument,
        column.is_null().to_numpy()[:, None],
        "a missing (NaN) value",
        "Drop or impute it.",
        [name],
    )
    return column.to_numpy()


def _levels(frame: Any, name: Any) -> tuple[str, ...] | None:
    """Returns the levels that a text or categorical column takes, or None for a numeric one."""
    column, values = frame.get_column(name), column_values(frame, name)
    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        return None
    if column.dtype.is_temporal() or column.dtype.is_nested():
        raise TypeError(
            f"Column {name!r} of X has dtype {column.dtype}. Convert it to numbers or to text."
        )
    if column.dtype == narwhals.Object and all(
        isinstance(v, int | float | np.number) for v in values
    ):
        return None
    present = np.unique(values.astype(str)).tolist()
    declared = getattr(column.dtype, "categories", None)
    if declared is None and hasattr(getattr(column.to_native(), "cat", None), "categories"):
        declared = column.to_native().cat.categories
    ordered = (
        [] if declared is None else [str(level) for level in declared if str(level) in present]
    )
    return tuple(ordered if len(ordered) == len(present) else present)


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How a frame's columns become numeric ones.

    Attributes:
        columns: The frame's column names.
        levels: For each, None if it is numeric, or else its levels.
        reference: Whether the first level is left out, for the intercept to stand for.
    """

    columns: tuple[Any, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    reference: bool = True

    @classmethod
    def learn(cls, frame: Any, reference: bool) -> Encoding:
        """Reads the columns and their levels from a narwhals frame."""
        return cls(
            tuple(frame.columns), tuple(_levels(frame, name) for name in frame.columns), reference
        )

    def _kept(self, levels: tuple[str, ...]) -> tuple[str, ...]:
        return levels[1:] if self.reference and len(levels) > 1 else levels

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each numeric column: `column[level]` for an indicator."""
        names: list[str] = []
        for name, levels in zip(self.columns, self.levels, strict=True):
            names += (
                [str(name)]
                if levels is None
                else [f"{name}[{level}]" for level in self._kept(levels)]
            )
        return tuple(names)

    @property
    def sources(self) -> np.ndarray:
        """The position in the frame from which each numeric column comes."""
        widths = [1 if levels is None else len(self._kept(levels)) for levels in self.levels]
        return np.repeat(np.arange(len(widths)), widths)

    def apply(self, frame: Any) -> np.ndarray:
        """Returns the matrix of a frame, whose columns are matched by name."""
        require_memory(
            24.0 * len(frame) * len(self.sources),
            f"X, with {len(frame):,} rows and {len(self.sources):,} columns once text is coded,",
            "Drop text columns that have very many levels, such as identifiers.",
        )
        blocks = [np.zeros((len(frame), 0))]
        for name, levels in zip(self.columns, self.levels, strict=True):
            values = column_values(frame, name)
            if levels is None:
                if _levels(frame, name) is not None:
                    raise TypeError(
                        f"Column {name!r} of X holds text, but it was fitted as numbers."
                    )
                blocks.append(values.astype(float)[:, None])
                continue
            text = values.astype(str)
            unseen = ~np.isin(text, levels)
            what = f"the unseen level {str(text[unseen.argmax()])!r}" if len(text) else ""
            refuse("X", unseen[:, None], what, f"The fitted levels are {list(levels)}.", [name])
            blocks.append(text[:, None] == np.array(self._kept(levels)))
        matrix = np.hstack(blocks)
        require_finite("X", matrix, self.names)
        return matrix
