"""The options of `glm` that hold one value for each column: penalty factors and groups."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from vista_jax.models.checks import as_numbers, flat_column, is_concrete, missing
from vista_jax.models.frames import Encoding


def _is_by_name(values: Any, columns: tuple[Any, ...]) -> bool:
    """A dict is by name. So is a Series, unless its index only counts its entries."""
    if isinstance(values, Mapping):
        return True
    keys = set(values.keys()) if hasattr(values, "keys") else set()
    return bool(keys) and not keys <= set(range(len(values))) - set(columns)


def _per_column(name: str, values: Any, encoding: Encoding | None, default: Any) -> Any:
    """Spreads values given by name, or for each column of a frame, over the numeric columns."""
    if encoding is None and isinstance(values, Mapping):
        raise ValueError(
            f"{name} is a dict by name, but X has no column names. "
            "Pass X as a frame, or one value for each column."
        )
    if encoding is None or not is_concrete(values):
        return values
    if _is_by_name(values, encoding.columns):
        unknown = [key for key in values.keys() if key not in encoding.columns]  # noqa: SIM118
        if unknown:
            raise ValueError(
                f"{name} names {unknown[0]!r}, but the columns are {list(encoding.columns)}."
            )
        values = [values[c] if c in values else default for c in encoding.columns]
    values = np.asarray(values, object)
    return values[encoding.sources] if values.shape == (len(encoding.columns),) else values


def penalty_factors(factors: Any, encoding: Encoding | None, count: int) -> Any:
    """Returns a checked factor for each of `count` numeric columns."""
    if factors is None:
        return np.ones(count)
    name = "penalty_factor"
    factors = as_numbers(name, _per_column(name, factors, encoding, 1.0))
    factors = flat_column(name, factors, count, "column")
    if is_concrete(factors):
        for bad, what in (factors < 0, "negative"), (~np.isfinite(factors), "NaN or infinite"):
            if bad.any():
                column = int(bad.argmax()) if encoding is None else encoding.names[bad.argmax()]
                raise ValueError(
                    f"{name} is {what} for column {column!r}. "
                    "Use 0 for no penalty. To keep a column out, drop it from X."
                )
    return factors


def group_labels(groups: Any, encoding: Encoding | None, count: int) -> Any:
    """Returns an integer below `count` for each column, or None if every column stands alone."""
    sources = np.arange(count) if encoding is None else encoding.sources
    if groups is None:
        return sources if np.unique(sources).size < count else None
    groups = _per_column("groups", groups, encoding, None)
    groups = np.asarray(groups, object) if is_concrete(groups) else jnp.asarray(groups)
    if groups.shape != (count,):
        raise ValueError(
            f"groups has shape {groups.shape}, but X has {count} columns. Pass one label for each."
        )
    if not is_concrete(groups):
        return jnp.unique(groups, return_inverse=True, size=count)[1]
    # A column without a label stands alone, though its indicators stay together.
    labels, labelled = count + sources, ~missing(groups)
    labels[labelled] = np.unique(groups[labelled].tolist(), return_inverse=True)[1]
    return np.unique(labels, return_inverse=True)[1]
