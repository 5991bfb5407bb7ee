"""Checks on input that every model shares. Values are checked only when they are concrete."""

import numbers
import os
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

_MOST_NAMED = 8


class SeparationWarning(UserWarning):
    """Selected columns, alone or together, predict a class or the zeros perfectly."""


def is_concrete(*values: Any) -> bool:
    """Whether every value can be read on this host: none is traced, or spread over processes."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(values)
    )


def listed(names: Sequence[Any]) -> str:
    """Quotes the first few names for a message, and counts the rest."""
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(map(repr, names[:_MOST_NAMED])) + more


def choose(name: str, value: Any, options: Collection[str]) -> str:
    """Returns `value`, or raises an error that lists the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(options)}.")
    return value


def require_count(name: str, value: Any, least: int) -> None:
    """Raises unless `value` is an integer that can set a shape."""
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}; got {value!r}.")


def refuse(
    name: str, bad: Any, what: str, remedy: str, columns: Sequence[Any] | None = None
) -> None:
    """Raises an error that names the first column and row at which `bad` is true."""
    if not is_concrete(bad) or not np.any(bad):
        return
    index = np.argwhere(np.atleast_1d(bad).T)[0][::-1].tolist()
    place = f"row {index[0]}"
    if len(index) > 1:
        place = f"column {index[1] if columns is None else columns[index[1]]!r}, {place}"
    raise ValueError(f"{name} has {what} at {place}. {remedy}")


def require_finite(name: str, values: Any, columns: Sequence[Any] | None = None) -> None:
    """Raises an error that names the first missing or infinite value."""
    if is_concrete(values):
        refuse(
            name,
            ~np.isfinite(values),
            "a missing (NaN) or infinite value",
            "Drop or impute it.",
            columns,
        )


def as_numbers(name: str, values: Any) -> Any:
    """Returns a numeric NumPy array, or the JAX array itself if it is not concrete."""
    if not is_concrete(values):
        return jax.numpy.asarray(values)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmMUS":
            raise TypeError(f"its dtype is {array.dtype}")
        if array.dtype.kind == "O":
            array = np.where(missing(array), np.nan, array)
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        advice = " Pass text columns in a pandas or Polars frame." if name == "X" else ""
        raise TypeError(f"{name} must be an array of real numbers ({error}).{advice}") from error


def missing(values: np.ndarray) -> np.ndarray:
    """Flags None, NaN and pandas' NA in an array of any dtype."""
    if values.dtype.kind != "O":
        return values != values

    def absent(value: Any) -> bool:
        same = value == value  # An array scalar gives an array, and NA gives NA.
        return value is None or (same is not True and np.asarray(same).tolist() is not True)

    # np.vectorize would warn of the floating-point flag that comparing NaNs can raise.
    return np.fromiter(map(absent, values.flat), bool, values.size).reshape(values.shape)


def as_vector(name: str, values: Any, length: int) -> Any:
    """Returns one finite number for each row. A single column is flattened."""
    vector = flat_column(name, as_numbers(name, values), length)
    require_finite(name, vector)
    return vector


def flat_column(name: str, array: Any, length: int, unit: str = "row") -> Any:
    """Flattens a single column, and checks its length."""
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {length} {unit}s. "
            f"Pass one value for each {unit}."
        )
    return array.reshape(length)


def available_memory() -> float:
    """Returns the bytes that the default device can hold, or infinity if that is unknown."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit * jax.device_count())
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count())
    except AttributeError, ValueError:
        return float("inf")


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuses work that cannot fit in memory, before any of it is allocated."""
    available = available_memory()
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and there is {available / 1e9:,.1f} GB. {remedy}"
        )
