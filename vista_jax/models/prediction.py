"""Reading a matrix of covariates, and predicting from a fitted GLM."""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from vista_jax.models.checks import (
    as_numbers,
    as_vector,
    is_concrete,
    require_finite,
    require_memory,
)
from vista_jax.models.design import Sparse, Triplets
from vista_jax.models.families import FAMILIES
from vista_jax.models.frames import Encoding, as_frame, misalignment
from vista_jax.models.sites import Params, pytree, static

# Standardising holds the columns in float64, and a fit holds them and their squares.
_BYTES_PER_ENTRY = 24.0


def _triplets(X: Any) -> Triplets | None:
    """Returns the entries of a SciPy or BCOO matrix, or None for anything else."""
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if jax_sparse is not None and isinstance(X, jax_sparse.BCSR):
        X = X.to_bcoo()
    if jax_sparse is not None and isinstance(X, jax_sparse.BCOO):
        if X.ndim != 2 or X.n_sparse != 2:
            raise ValueError("A BCOO X must be a matrix without batch or dense dimensions.")
        X = X if X.unique_indices else X.sum_duplicates(nse=X.nse)
        stored = jnp.all(X.indices < jnp.array(X.shape), axis=1)  # The others are padding.
        if not is_concrete(X):
            return Triplets(X.indices[:, 0], X.indices[:, 1], jnp.where(stored, X.data, 0), X.shape)
        kept = np.asarray(stored)
        X = scipy.sparse.coo_array(
            (np.asarray(X.data)[kept], tuple(np.asarray(X.indices)[kept].T)), X.shape
        )
    if not scipy.sparse.issparse(X):
        return None
    require_memory(
        64.0 * X.nnz + 2048.0 * X.shape[0] + 256.0 * X.shape[-1],
        f"A sparse X of shape {X.shape}",
        "Use fewer rows.",
    )
    matrix = scipy.sparse.csc_array(X, copy=True)
    matrix.sum_duplicates()
    entries = matrix.tocoo()
    bad = np.flatnonzero(~np.isfinite(entries.data))
    if bad.size:
        raise ValueError(
            f"X has a missing (NaN) or infinite value at column {entries.col[bad[0]]}, "
            f"row {entries.row[bad[0]]}. Drop or impute it."
        )
    return Triplets(entries.row, entries.col, entries.data, X.shape)


def read_matrix(X: Any, encoding: Encoding | None) -> Any:
    """Returns a checked array or `Triplets` from an array, a list, a sparse matrix or a frame."""
    frame = None if encoding is None else as_frame(X)
    if encoding is not None and frame is not None:
        return encoding.apply(frame)
    if (triplets := _triplets(X)) is not None:
        return triplets
    shape: Any = getattr(X, "shape", ())
    if len(shape) == 2:
        require_memory(
            _BYTES_PER_ENTRY * shape[0] * shape[1],
            f"A dense X of {shape[0]:,} rows and {shape[1]:,} columns",
            "Pass a SciPy sparse matrix, use fewer rows or columns, "
            "or shard the rows over more devices.",
        )
    X = as_numbers("X", X)
    if X.ndim != 2:
        raise ValueError(
            f"X must have shape (rows, columns); got {X.shape}. For one column, pass X[:, None]."
        )
    require_finite("X", X)
    return X


@pytree
class GLMPredictor:
    """What a fitted GLM needs in order to predict.

    Attributes:
        family: The name of the family.
        encoding: How the fitted frame became a matrix, if X was a frame.
        classes: The response's classes in order, if it has any.
        has_offset: Whether the fit had an offset.
    """

    family: str = static()
    encoding: Encoding | None = static()
    classes: tuple[Any, ...] | None = static()
    has_offset: bool = static()

    @property
    def notes(self) -> list[str]:
        """Lines for the summary."""
        notes = []
        if self.family == "bernoulli" and self.classes is not None:
            notes.append(f"Class 1 is {self.classes[1]!r}; class 0 is {self.classes[0]!r}.")
        if self.encoding is not None and self.encoding.reference:
            pairs = zip(self.encoding.columns, self.encoding.levels, strict=True)
            first = [f"{name} = {levels[0]}" for name, levels in pairs if levels]
            notes += [f"Reference levels: {', '.join(first)}."] * bool(first)
        return notes

    def read(self, params: Params, X: Any, offset: Any = None) -> tuple[Any, Array]:
        """Checks new data against the fit, and returns it as arrays for `mean` and `draw`."""
        if message := misalignment(X, offset=offset):
            warnings.warn(message, stacklevel=4)  # Not an error: rows may match by position.
        X, dtype = (
            read_matrix(X, self.encoding),
            jax.dtypes.canonicalize_dtype(params["coef"].dtype),
        )
        fitted = params["coef"].shape[-2 if self.family == "multinomial" else -1]
        if X.shape[1] != fitted:
            raise ValueError(f"X has {X.shape[1]} columns, but the fit has {fitted}.")
        if offset is None and self.has_offset:
            raise ValueError(
                "The fit had an offset. Pass `offset=` for the new rows; 0 gives a rate."
            )
        rows = X.shape[0]
        offset = (
            jnp.full(rows, 0.0 if offset is None else offset) if np.ndim(offset) == 0 else offset
        )
        offset = jnp.asarray(as_vector("offset", offset, rows), dtype)
        if isinstance(X, Triplets):
            return Sparse(
                X.rows, X.cols, X.values.astype(dtype), jnp.zeros(fitted, dtype), rows
            ), offset
        return jnp.asarray(X, dtype), offset

    def _predictor(self, params: Params, data: tuple[Any, Array]) -> Array:
        X, offset = data
        return (X.dot(params["coef"]).T + offset).T + params.get("intercept", 0)

    def mean(self, params: Params, data: tuple[Any, Array]) -> Array:
        """Returns the mean response of each row."""
        return FAMILIES[self.family].mean(self._predictor(params, data), params)

    def draw(self, key: Array, params: Params, data: tuple[Any, Array]) -> Array:
        """Draws a response for each row."""
        return FAMILIES[self.family].distribution(self._predictor(params, data), params).sample(key)
